// Loads all arguments of a held tool call, and checks them against the hash in its facts.

import { fill, h } from "../dom.js";
import { sha256 } from "../key.js";

// The HTTP status with which the kernel says that it does not have the arguments.
const NOT_KEPT = 409;

// Indents JSON without parsing it, because parsing would round a 64-bit integer.
function indented(json) {
  let depth = 0, quoted = false;
  const line = () => `\n${"  ".repeat(depth)}`;
  return json.replace(/\\.|\{\}|\[\]|["{}[\],:]/g, (token) => {
    if (token === '"') quoted = !quoted;
    if (quoted || token === '"' || token.length > 1) return token;
    if (token === ":") return ": ";
    if (token === ",") return token + line();
    const opens = "{[".includes(token);
    depth += opens ? 1 : -1;
    return opens ? token + line() : line() + token;
  });
}

// Resolves to the node to show. It rejects if the call must not be approved from this page.
async function argumentsOf(kernel, { call, facts: shown }) {
  const missing = (why) => h("p", { class: "failed" }, `The call may have other arguments, which cannot be shown. ${why}`);
  if (!shown?.arguments_sha256) return missing("An earlier release held the call.");
  let replies;
  try {
    replies = await kernel.call("PassportService/ReadCallContent", { call_id: call.call_id });
  } catch (error) {
    if (error.status === NOT_KEPT) return missing(error.message);
    throw error;
  }
  const bytes = Uint8Array.from(replies.map(({ chunk }) => atob(chunk)).join(""), (each) => each.charCodeAt(0));
  if ((await sha256(bytes)) !== shown.arguments_sha256) throw new Error("The arguments do not match their hash in the facts.");
  return h("pre", { class: "arguments", dir: "ltr" }, indented(new TextDecoder().decode(bytes)));
}

// `load` resolves to whether the call may be approved from this page. After a failure, its next use tries again.
export function argumentsPanel(kernel, request) {
  const node = h("div");
  let isLoaded = false;
  async function load({ resolution }) {
    if (isLoaded) return true;
    if (resolution) {
      fill(node, h("p", { class: "quiet" }, "Approvers can read them only while the call is held."));
      return false;
    }
    try {
      fill(node, await argumentsOf(kernel, request));
      isLoaded = true;
    } catch (error) {
      fill(node, h("p", { class: "failed" }, error.message));
    }
    return isLoaded;
  }
  return { node, load };
}
