// A human approved every payment. The demo breaks this rule, because its agent sends small payments alone.
@id("every-payment-approved")
forbid (principal, action == Action::"payment:send", resource)
when { context.approvers.count == 0 };
