// Two members of the treasury approved each payment of more than EUR 10,000.
@id("two-treasurers")
forbid (principal, action == Action::"payment:send", resource)
when { context.zone_a.amount > 1000000 && context.approvers.in_group.treasury < 2 };

// Nobody approved a payment of their own.
@id("not-their-own")
forbid (principal, action == Action::"payment:send", resource)
when { context.approvers.ids.contains(context.so.human_principal_id) };
