// The form with which a principal gives a standing instruction. It shows the claims in plain words before the key signs them.

import { action, field, h, section } from "../dom.js";
import { link } from "../router.js";
import { callout, confirmation } from "../widgets.js";
import { instructionTypes, inWords, nameOf, NOT_A_PRINCIPAL } from "./instructions.js";

const TYP = "soos-standing-instruction+jws";
const NUMBER = /^(-?)(\d+|[1-9]\d{0,2}(?:,\d{3})+)(?:\.(\d+))?$/;

// A version 7 UUID (RFC 9562 §5.7) is a time followed by the random bits and the variant that version 4 has too.
function uuid7() {
  const time = Date.now().toString(16).padStart(12, "0");
  return `${time.slice(0, 8)}-${time.slice(8)}-7${crypto.randomUUID().slice(15)}`;
}

// Marks a control as invalid, which the browser explains beside it.
function invalid(control, message) {
  control.setCustomValidity(message);
  return undefined;
}

// Returns a number in its minor unit, or undefined if the control is empty or invalid. Nothing is rounded.
function numberIn(control, decimals = 0) {
  const text = control.value.trim(), [, sign, whole, part = ""] = NUMBER.exec(text) ?? [];
  if (!text) return undefined;
  if (!whole || part.length > decimals) {
    return invalid(control, decimals ? `Enter an amount such as 1,250.${"5".padEnd(decimals, "0")}.` : "Enter a whole number such as 1,250.");
  }
  const number = Number(sign + whole.replaceAll(",", "") + part.padEnd(decimals, "0"));
  return Number.isSafeInteger(number) ? number : invalid(control, "This number is too large.");
}

// Returns the controls that limit one field, and `read()`, which returns its bound.
function limitOn(about) {
  const group = (legend, ...controls) => h("fieldset", { class: "limit" }, h("legend", {}, legend), h("div", {}, controls));
  if (about.type === "boolean") {
    const choice = h("select", {}, ["Either", "Yes", "No"].map((text) => h("option", {}, text)));
    return { node: group(about.label, field("Must be", choice)), read: () => ({ one_of: { Yes: [true], No: [false] }[choice.value] }) };
  }
  if (about.type === "string") {
    const [prefix, values] = [h("input", { dir: "auto" }), h("textarea", { rows: 1, dir: "auto" })];
    const read = () => {
      const lines = [...new Set(values.value.split("\n").map((line) => line.trim()).filter(Boolean))], start = prefix.value.trim();
      if (lines.length && !lines.some((line) => line.startsWith(start))) invalid(values, "None of these values has the start that you require.");
      return { prefix: start || undefined, one_of: lines.length ? lines : undefined };
    };
    return { node: group(about.label, field("Starts with", prefix), field("One of (one on each line)", values)), read };
  }
  const [least, most] = [h("input", { inputmode: "decimal" }), h("input", { inputmode: "decimal" })];
  const read = () => {
    const [min, max] = [numberIn(least, about.decimals), numberIn(most, about.decimals)];
    if (min > max) invalid(most, "This is below the lower limit.");
    return { min, max };
  };
  const unit = about.currency ? ` in ${about.currency}` : about.is_money && " in minor units, such as cents";
  return { node: group([about.label, unit], field("At least", least), field("At most", most)), read };
}

// Returns the controls that depend on the type, and `read()`, which returns the chosen actions and bounds.
function termsFor(type) {
  const boxes = type.actions.map((value) => h("input", { type: "checkbox", value }));
  const limits = type.fields.map((about) => ({ name: about.name, ...limitOn(about) }));
  function read() {
    const actions = boxes.filter((box) => box.checked).map((box) => box.value);
    if (!actions.length && boxes.length) invalid(boxes[0], "Choose at least one action.");
    const bounds = limits.map((each) => [each.name, each.read()]).filter(([, bound]) => Object.values(bound).some((test) => test !== undefined));
    return { actions, bounds: Object.fromEntries(bounds) };
  }
  return {
    actions: [
      !type.allows_creation && callout("degraded", "The policy in force lets no agent create objects of this type, so the kernel would deny each use."),
      h("fieldset", {}, h("legend", {}, "What it may do with each object"), boxes.map((box) => h("label", {}, box, box.value))),
    ],
    limits: limits.map((each) => each.node),
    read,
  };
}

// The instruction ends with the last second of the chosen day, in the browser's time zone.
function endOf(control) {
  const end = new Date(`${control.value}T23:59:59`);
  return end > Date.now() ? end.getTime() / 1000 : invalid(control, "Choose today or a later day.");
}

export async function instructionForm(view) {
  const { kernel, party } = view;
  view.title = "Give a standing instruction";
  view.setBack(link("instructions"), "Standing instructions");
  const [{ types, may_give }, { agents }] = await Promise.all([instructionTypes(kernel), kernel.call("AgentService/ListAgents")]);
  if (!may_give) return callout("info", NOT_A_PRINCIPAL);
  if (!types.length) return callout("info", "The operator has not registered an object type yet.");
  types.sort((a, b) => b.allows_creation - a.allows_creation);

  const known = agents.filter((each) => each.state !== "REVOKED" && !each.dids.includes(each.id));
  const agent = h("input", { required: true, list: "known-agents", autocomplete: "off", dir: "auto", value: view.query.get("agent") });
  const kind = h("select", { change: showType }, types.map((each) => h("option", { value: each.so_type_id }, `${each.name} (${each.so_type_id})`)));
  const [count, lastDay] = [h("input", { required: true, inputmode: "numeric" }), h("input", { required: true, type: "date", max: "9998-12-30" })];
  const [mayDelegate, actions, limits] = [h("input", { type: "checkbox" }), h("div"), h("div")];
  // Every attempt from this form has the same id, so the kernel records one instruction at most.
  const jti = uuid7();
  let type, terms;

  function showType() {
    terms = termsFor((type = types[kind.selectedIndex]));
    actions.replaceChildren(h("div", {}, terms.actions));
    limits.replaceChildren(...terms.limits);
  }

  function readClaims() {
    const chosen = terms.read(), max_objects = numberIn(count);
    if (max_objects < 1) invalid(count, "Enter 1 or more.");
    return {
      version: 1, iss: party.party_id, aud: kernel.id, jti, iat: Math.floor(Date.now() / 1000), so_type_id: type.so_type_id,
      terms: { sub: agent.value.trim(), cedar_actions: chosen.actions, exp: endOf(lastDay), max_delegation_depth: mayDelegate.checked ? undefined : 0 },
      max_objects, bounds: chosen.bounds,
    };
  }

  const clearErrors = () => [...form.elements].forEach((control) => control.setCustomValidity(""));
  const submit = action(async () => {
    clearErrors();
    const claims = readClaims(), name = nameOf(claims, type);
    if (!form.reportValidity()) return;
    const body = [inWords(claims, type), h("p", { class: "quiet small" },
      "The agent does not ask you first, unless the policy requires an approval. The log keeps these terms permanently. You can revoke the instruction at any time.")];
    if (!(await confirmation({ title: "Sign this standing instruction?", body, confirm: "Sign and give" }))) return;
    const signed_instruction = await kernel.key.sign({ typ: TYP }, claims);
    try {
      const { entry } = await kernel.change("InstructionService/GiveInstruction", { signed_instruction }, ["Your signature on ", name]);
      view.go(link("instructions"), ["You gave ", name, `. It is entry ${entry.log_index} in the log. The agent needs its id, `, h("code", {}, jti), "."]);
    } catch (error) {
      if (error.status !== 409 || !error.reason.includes(jti)) throw error;
      view.go(link("instructions"), "An earlier attempt from that form was recorded, so this one was not. Check its terms below.", "degraded");
    }
  });

  const form = h("form", { class: "instruction-form", novalidate: true, submit, input: clearErrors },
    section("Agent and actions",
      field("Agent", agent, "Choose one of your agents, or enter the name under which the operator registered a new one."),
      h("datalist", { id: "known-agents" }, known.map((each) => h("option", { value: each.id }))),
      field("Type of object", kind),
      actions,
      h("fieldset", {}, h("legend", {}, "Other agents"), h("label", {}, mayDelegate, "It may pass this authority to other agents"))),
    section("Number and end date", h("div", { class: "pair" },
      field("Maximum number of objects", count), field("Last day", lastDay))),
    section("Limits on each object", h("p", { class: "hint" }, "An empty box sets no limit. Text must match exactly, including capital letters."), limits),
    h("button", {}, "Review"));
  showType();
  return form;
}
