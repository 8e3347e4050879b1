// No payment of more than EUR 10,000 was sent with fewer than two approvers. Amounts are in cents.
@id("two-approvers")
forbid (principal, action == Action::"payment:send", resource)
when { context.zone_a.amount > 1000000 && context.approvers.count < 2 };
