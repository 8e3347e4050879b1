// An agent's delegation is for a desk. Each call also needs the permit of the payment's own policy.
@id("call-the-bank")
permit (principal is Agent, action == Action::"soos:tool:send_payment", resource);
