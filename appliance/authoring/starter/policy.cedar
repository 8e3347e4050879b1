// A request needs a permit, and any forbid overrides it. An agent also needs a mandate for the action.
// soos:transition stands for all of the type's own actions. An agent creates objects only under a
// standing instruction.
@id("handle-orders")
permit (principal, action in [Action::"soos:transition", Action::"soos:object:create", Action::"soos:object:read"], resource);

// context.zone_a has the object's fields. Amounts are in cents.
@id("positive-amounts")
forbid (principal, action == Action::"order:place", resource)
when { context.zone_a.amount <= 0 };

// With @hem_required, the kernel holds the request for a human instead of denying it.
@id("large-orders") @hem_required @prd_id("large-order")
forbid (principal, action == Action::"order:place", resource)
when { context.zone_a.amount > 50000 };
