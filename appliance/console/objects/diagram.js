// Draws a type's states in a column, with the path that the object has taken and the steps that it can take next.
//
// Other transitions are left out, because a type in which every state can be cancelled would be unreadable with them.

import { h, svg } from "../dom.js";

// The drawing is as wide as a card on a small phone, so that its text keeps its size there.
const WIDTH = 300, BOX = 204, HEIGHT = 28, ROW = 46, LONGEST = 23;
const LEFT = (WIDTH - BOX) / 2, CENTRE = WIDTH / 2;

const shortened = (name) => (name.length > LONGEST ? `${name.slice(0, LONGEST - 1)}…` : name);

// `path` has each change of state that the object has made, as `{ from_state, to_state }`.
export function diagram(machine, current, path) {
  const row = (state) => machine.states.indexOf(state);
  const middle = (state) => row(state) * ROW + HEIGHT / 2 + 2;
  const visited = new Set(path.map((step) => step.from_state));
  const exits = machine.transitions.filter((each) => each.from === current);

  // A step to the next row goes straight down. Other steps go round the side: taken ones on the left, possible ones on the right.
  function arrow(from, to, isTaken, title, needsHuman) {
    const distance = row(to) - row(from);
    let line, tip;
    if (distance === 1) {
      const both = from === current && exits.some((each) => each.to === to) && path.some((each) => each.from_state === from && each.to_state === to);
      const [x, y] = [CENTRE + (both ? (isTaken ? -12 : 12) : 0), middle(to) - HEIGHT / 2];
      line = `M${x} ${middle(from) + HEIGHT / 2}V${y - 6}`;
      tip = `${x},${y} ${x - 5},${y - 8} ${x + 5},${y - 8}`;
    } else {
      const side = isTaken ? -1 : 1;
      const [x, start, end] = [CENTRE + (side * BOX) / 2, middle(from) + 7, middle(to) - 6];
      const far = x + side * (26 + (30 * Math.abs(distance)) / machine.states.length);
      line = `M${x} ${start}C${far} ${start} ${far} ${end} ${x + side * 7} ${end}`;
      tip = `${x},${end} ${x + side * 9},${end - 4.5} ${x + side * 9},${end + 4.5}`;
    }
    return svg("g", { class: isTaken ? "taken" : needsHuman ? "next by-human" : "next" },
      svg("title", {}, title), svg("path", { d: line }), svg("polygon", { points: tip }));
  }

  const box = (state) => svg("g", { class: state === current ? "current" : visited.has(state) && "visited" },
    svg("title", {}, state),
    svg("rect", { x: LEFT, y: middle(state) - HEIGHT / 2, width: BOX, height: HEIGHT, rx: 6 }),
    svg("text", { x: CENTRE, y: middle(state) }, shortened(state)));

  // Where several actions lead to one state, the arrow is dashed only if all of them need a human.
  const next = [...Map.groupBy(exits, (each) => each.to)];
  const steps = path.map((step) => `${step.from_state} to ${step.to_state}`);
  const resuming = machine.suspension?.state === current && "A human can resume the object in the state that it came from.";
  const label = `The object is in ${current}. ${resuming || `That leads to ${next.map(([to]) => to).join(", ") || "no other state"}.`}`
    + (steps.length ? ` It has gone from ${steps.join(", from ")}.` : "");
  const sample = (kind, text) => h("li", {}, h("span", { class: `sample ${kind}` }), text);
  return [
    svg("svg", { class: "diagram", viewBox: `0 0 ${WIDTH} ${machine.states.length * ROW - 14}`, role: "img", "aria-label": label },
      next.map(([to, edges]) =>
        arrow(current, to, false, edges.map((each) => each.cedar_action).join(", "), edges.every((each) => each.requires_hem || each.kind))),
      path.map((step, index) => arrow(step.from_state, step.to_state, true, steps[index])),
      machine.states.map(box)),
    resuming && h("p", { class: "quiet small" }, resuming),
    h("ul", { class: "legend" }, sample("taken", "Path taken"), sample("next", "Possible next"), sample("next by-human", "Needs a human")),
  ];
}
