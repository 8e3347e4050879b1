// The field for the constraints of an approval, with examples that fit the request.

import { field, h } from "../dom.js";

const TRANSITIONS = 'action in Action::"soos:transition"';
const forbid = (action, condition) => `forbid (principal, ${action}, resource)${condition ? `\nwhen { ${condition} }` : ""};`;

// Returns pairs of a description and a Cedar policy.
function examplesFor({ cedar_action, facts }) {
  const ceilings = (facts?.fields ?? []).filter((each) => each.new_text ?? each.text).slice(0, 1).map((each) => {
    const name = JSON.stringify(each.name);
    return [["No transition while ", each.label, " is over ", each.new_text ?? each.text],
      forbid(TRANSITIONS, `context.zone_a has ${name} && context.zone_a[${name}] > ${each.new_value ?? each.value}`)];
  });
  return [
    [["No further ", cedar_action], forbid(`action == Action::${JSON.stringify(cedar_action)}`)],
    ...ceilings,
    ["No further transition at all", forbid(TRANSITIONS)],
  ];
}

// Returns the text area, and the nodes that show it with its examples.
export function constraintsField(request) {
  const control = h("textarea", { rows: 5, required: true, maxlength: 4096, spellcheck: "false" });
  const add = (policy) => () => {
    control.value = [control.value.trim(), policy].filter(Boolean).join("\n");
  };
  const examples = examplesFor(request).map(([words, policy]) => h("button", { type: "button", class: "plain", click: add(policy) }, words));
  return [control, [
    field("Constraints", control, "These Cedar forbid policies apply to the agent's later requests under this mandate."),
    h("fieldset", { class: "examples" }, h("legend", {}, "Add an example"), examples),
  ]];
}
