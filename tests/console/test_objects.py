"""Tests the pages of objects."""

from playwright.sync_api import expect

from appliance.client import mandate_id
from tests.support.console import PHONE, look, visiting
from tests.support.outcomes import denied
from tests.support.rig import ACTIONS, CHECK, REQUEST, grant


def card_of(page, target):
    return page.locator("article", has_text=target.so_id)


def test_a_principal_revokes_a_mandate_on_a_phone_and_its_child_is_denied(browser, rig):
    target = rig.booking()
    rig.principal.bind_mandate(root := rig.mandate(target))
    session = rig.sub_agent.open_session(child := rig.agent.mandates.delegate(root, grant(ACTIONS)))
    session.transition(CHECK)
    with visiting(browser, rig, "principal", PHONE) as page:
        page.get_by_role("link", name="Objects").click()
        expect(page.get_by_role("link", name=target.so_id)).to_be_visible()
        look(page, "objects-phone")
        page.get_by_role("link", name=target.so_id).click()
        expect(page.get_by_role("img")).to_have_accessible_name(
            "The object is in FEASIBILITY_CHECK, which leads to "
            "AWAITING_CONFIRMATION, INQUIRY, EXPIRED, CANCELLED, BOOKING_SUSPENDED."
        )
        expect(page.locator(".tree .tree")).to_contain_text(mandate_id(child))
        page.get_by_text("Revoke agent").click()
        look(page, "object-phone")
        page.get_by_label("Reason").first.fill("The trip is off")
        page.get_by_role("button", name="Revoke permanently").first.click()
        expect(page.get_by_text("No agent has authority over this object.")).to_be_visible()
        with denied("MANDATE_REVOKED"):
            session.transition(REQUEST)
        page.get_by_role("link", name="frozen until a human decides").click()
        card = card_of(page, target)
        expect(card).to_contain_text("The trip is off")
        look(page, "waiting-phone")
        card.get_by_label("Decision").select_option("APPROVE")
        card.get_by_role("button", name="Sign and send").click()
        expect(card).to_have_count(0)
    assert not rig.current(target).hem_pending
