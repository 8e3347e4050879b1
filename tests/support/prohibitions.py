from tests.support.rig import CHECK

LAW = "https://law.example/fraud"


def prohibition(tier, action=CHECK, when="true", **changes):
    notes = {"id": f"tier-{tier}", "tier": tier, "effective_date": "2020-01-01", "review_date": "2021-01-01"}
    if tier == "1":
        notes |= {"prohibition_class": "FRAUD", "jurisdiction": "JP", "authority_source_uri": LAW}
    else:
        notes |= {"prohibition_class": "HOUSE_RULE", "rationale_text": "Not here."}
    head = " ".join(f'@{name}("{value}")' for name, value in (notes | changes).items() if value is not None)
    return f'{head} forbid (principal, action == Action::"{action}", resource) when {{ {when} }};\n'
