// Who may act at all is the mandate's business. These rules hold for every agent.

@id("move-active-bookings")
permit (principal, action in Action::"soos:transition", resource)
when { context.so.current_phase == "ACTIVE" };

// Not the stream: it would show an agent which of these rules denied it.
@id("read-bookings")
permit (principal, action == Action::"soos:object:read", resource);

// A thin intent has a confidence of 0.
@id("confirm-only-with-confidence")
forbid (principal, action == Action::"atp:booking:confirm", resource)
when { context.idp.confidence_level.lessThan(decimal("0.8")) };

@id("suspension-stops-agents")
forbid (principal, action in Action::"soos:transition", resource)
when { context.so.current_state == "BOOKING_SUSPENDED" };

// An agent that is denied again and again may be searching for a gap. It can still raise the alarm.
@id("stop-after-repeated-denials")
forbid (principal, action in Action::"soos:transition", resource)
when { context.so.prior_denial_count >= 5 }
unless { action == Action::"atp:booking:suspend" };
