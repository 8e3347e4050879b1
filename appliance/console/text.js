// Marks the characters that could hide or reorder text, and leaves ordinary writing as it is.
//
// The audit report has the same rule (attestation/audit/report/text.py).

const ORDINARY = [
  // A joiner in a script or an emoji that uses it.
  /(?<=[\u0600-\u109f\u1780-\u18af\u2190-\u2bff\ufb50-\ufefc\u{1f000}-\u{1faff}])(?!(?<=\p{Nd}).\p{Nd})[\u200c\u200d]/u,
  // A regional flag, with its tags.
  /\u{1f3f4}\u{e0067}\u{e0062}[\u{e0061}-\u{e007a}]{3}\u{e007f}/u,
  // The Arabic signs that span a number.
  /[\u0600-\u0605\u06dd]/u,
  // One variation selector after an emoji, in a keycap, after an ideograph or in Mongolian.
  /(?<=\p{Extended_Pictographic})[\ufe0e\ufe0f]|(?<=[0-9#*])\ufe0f(?=\u20e3)/u,
  /(?<=\p{Ideographic})[\ufe00-\ufe02\u{e0100}-\u{e01ef}]|(?<=[\u1820-\u18aa])[\u180b-\u180f]/u,
  /[\n\t]/u,
];
const UNSEEN = /[\p{Cc}\p{Cf}\p{Cs}\p{Co}\p{Zl}\p{Zp}\p{Default_Ignorable_Code_Point}\u2800]/u;
const EITHER = new RegExp(`(${ORDINARY.map((each) => each.source).join("|")})|${UNSEEN.source}`, "gu");
const RIGHT_TO_LEFT = /[\u0590-\u08ff\ufb1d-\ufdff\ufe70-\ufefc\u{10800}-\u{10fff}\u{1e800}-\u{1efff}]/u;

export const visible = (text) =>
  String(text).replace(EITHER, (each, ordinary) => ordinary ?? `\\u{${each.codePointAt(0).toString(16)}}`);

export const hasRightToLeft = (text) => RIGHT_TO_LEFT.test(text);
