// Mandates and authorities decide who may act at all. These rules apply to everyone.

@id("move-bookings")
permit (principal, action in Action::"soos:transition", resource);

// This does not permit reading the object's log entries, which would show an agent which rule denied it.
@id("read-bookings")
permit (principal, action == Action::"soos:object:read", resource);

@id("read-documents")
permit (principal, action == Action::"soos:zone_b:read", resource);

@id("attach-documents")
permit (principal, action == Action::"soos:zone_b:attach", resource);

@id("only-humans-detach-documents")
permit (principal is Human, action == Action::"soos:zone_b:detach", resource);

@id("book-with-peers")
permit (principal is Agent, action in [Action::"soos:peer:initiate", Action::"soos:peer:respond"], resource)
when { context.peer.transaction_class == "BOOKING_REQUEST" };

// A thin intent has a confidence of 0.
@id("confirm-only-with-confidence")
forbid (principal, action == Action::"atp:booking:confirm", resource)
when { context.idp.confidence_level.lessThan(decimal("0.8")) };

@id("complete-only-after-the-journey")
forbid (principal, action == Action::"atp:booking:complete", resource)
when { context.so has sub_phase && context.so.sub_phase != "POST_JOURNEY" };

// An agent that is denied repeatedly may be probing for a gap. It can still suspend the booking.
// Only a new root mandate from the principal resets the count.
@id("stop-after-repeated-denials")
forbid (principal, action in Action::"soos:transition", resource)
when { context.so.cumulative_denial_count >= 5 }
unless { action == Action::"atp:booking:suspend" };
