@id("make-payments")
permit (principal, action in [Action::"soos:transition", Action::"soos:object:create", Action::"soos:object:read"], resource);

// Amounts are in cents.
@id("large-payments") @hem_required @prd_id("large-payment")
forbid (principal, action == Action::"payment:send", resource)
when { context.zone_a.amount > 1000000 };

// This lists the cleared countries, because an agent could misspell a sanctioned one.
@id("no-sanctioned-country")
forbid (principal, action == Action::"payment:send", resource)
unless { ["AT", "BE", "DE", "ES", "FR", "IT", "NL"].contains(context.zone_a.country) };

// The total includes the payment that is being decided.
@id("daily-limit")
forbid (principal, action == Action::"payment:send", resource)
when { context.counters.sent_today > 5000000 };
