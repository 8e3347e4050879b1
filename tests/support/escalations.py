from tests.support.rig import CANCEL

ASK = {"hem_urgency": "REQUIRED"}
NO_CANCELLING = f'forbid (principal, action == Action::"{CANCEL}", resource);'


def rule(effect, action, name="ask-first"):
    head = f'@id("{name}") @hem_required @prd_id("costly")'
    return f'{head} {effect} (principal, action == Action::"{action}", resource);'


def waiting(client, target):
    return [each for each in client.escalations.waiting() if each.so_id == target.so_id]
