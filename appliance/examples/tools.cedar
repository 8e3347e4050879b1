// A permit applies to a tool only if it specifies the tool's action or the group Action::"soos:tool".

@id("agents-book-transfers")
permit (principal is Agent, action == Action::"soos:tool:book_transfer", resource);

@id("costly-transfers")
@hem_required
@prd_id("costly-transfer")
forbid (principal, action == Action::"soos:tool:book_transfer", resource)
when { context.call.arguments.fare_cents > 20000 };

// Only a new root delegation resets the count.
@id("stop-calls-after-repeated-denials")
forbid (principal, action in Action::"soos:tool", resource)
when { context.so.cumulative_denial_count >= 5 };
