// Who may act at all is the business of mandates and authorities. These rules hold for everyone.

@id("move-bookings")
permit (principal, action in Action::"soos:transition", resource);

// Not the stream: it would show an agent which of these rules denied it.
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

// An agent that is denied again and again may be searching for a gap. It can still raise the alarm.
@id("stop-after-repeated-denials")
forbid (principal, action in Action::"soos:transition", resource)
when { context.so.prior_denial_count >= 5 }
unless { action == Action::"atp:booking:suspend" };
