// The other policies and the approvers judge the recorded payment, so the bank must get exactly that.
@id("as-recorded")
forbid (principal, action == Action::"payment:send", resource)
unless {
  context.call.arguments.amount == context.zone_a.amount &&
  context.call.arguments.payee == context.zone_a.payee
};
