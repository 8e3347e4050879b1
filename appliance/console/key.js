// The user's Ed25519 key. The browser stores it as non-extractable, so scripts can sign with it but cannot read it.
//
// All tabs share the key. It is read from storage for each signature, and the other tabs are told when it changes.

const ED25519 = { name: "Ed25519" };
const SPKI_PREFIX = [0x30, 0x2a, 0x30, 0x05, 0x06, 0x03, 0x2b, 0x65, 0x70, 0x03, 0x21, 0x00];
const otherTabs = new BroadcastChannel("soos-gec-key");

export const onKeyChange = (listener) => otherTabs.addEventListener("message", listener);

export const utf8 = (text) => new TextEncoder().encode(text);
const base64 = (bytes) => btoa(Array.from(new Uint8Array(bytes), (each) => String.fromCharCode(each)).join(""));
const fromBase64 = (text) => Uint8Array.from(atob(text.replaceAll("-", "+").replaceAll("_", "/")), (c) => c.charCodeAt(0));
export const base64url = (bytes) => base64(bytes).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");

export async function sha256(bytes) {
  const digest = new Uint8Array(await crypto.subtle.digest("SHA-256", bytes));
  return Array.from(digest, (each) => each.toString(16).padStart(2, "0")).join("");
}

function stored(mode, use) {
  return new Promise((resolve, reject) => {
    const opening = indexedDB.open("soos-gec", 1);
    opening.onupgradeneeded = () => opening.result.createObjectStore("keys");
    opening.onerror = () => reject(new Error(`The browser does not let this site store a key: ${opening.error.message}`));
    opening.onsuccess = () => {
      const transaction = opening.result.transaction("keys", mode, { durability: "strict" });
      const request = use(transaction.objectStore("keys"));
      transaction.oncomplete = () => resolve(request.result);
      transaction.onabort = () => reject(transaction.error);
      opening.result.close();
    };
  });
}

export async function isSupported() {
  try {
    return Boolean(await crypto.subtle.generateKey(ED25519, false, ["sign"]));
  } catch {
    return false;
  }
}

async function keep(privateKey, x) {
  // `add` never overwrites, so a key that another tab stored is not lost.
  await stored("readwrite", (keys) => keys.add({ version: 1, privateKey, x }, "own"));
  otherTabs.postMessage("stored");
  navigator.storage?.persist?.();
}

export async function generate() {
  const pair = await crypto.subtle.generateKey(ED25519, false, ["sign", "verify"]);
  await keep(pair.privateKey, base64url(await crypto.subtle.exportKey("raw", pair.publicKey)));
}

// Imports a PKCS#8 key in PEM or DER. The file is read in the browser and is never uploaded.
export async function adopt(file) {
  const bytes = new Uint8Array(await file.arrayBuffer());
  const text = new TextDecoder().decode(bytes).replaceAll("\0", "");
  const body = /-----BEGIN PRIVATE KEY-----([^-]*)-----END/.exec(text)?.[1];
  const read = (extractable) => crypto.subtle.importKey("pkcs8", body ? fromBase64(body) : bytes, ED25519, extractable, ["sign"]);
  let x;
  try {
    ({ x } = await crypto.subtle.exportKey("jwk", await read(true)));
  } catch {
    throw new Error(`${file.name} is not an unencrypted Ed25519 private key in PKCS#8 form.`);
  }
  await keep(await read(false), x);
}

export async function forget() {
  await stored("readwrite", (keys) => keys.delete("own"));
  otherTabs.postMessage("removed");
}

const readOwn = () => stored("readonly", (keys) => keys.get("own"));

async function privateKeyOf(x) {
  const found = await readOwn();
  if (found?.x === x) return found.privateKey;
  throw Object.assign(new Error("Nothing was signed, because the key has been removed from this browser."), { keyChanged: true });
}

export async function load() {
  const { x } = (await readOwn()) ?? {};
  if (!x) return null;
  const raw = fromBase64(x);
  return {
    jwk: { kty: "OKP", crv: "Ed25519", x },
    fingerprint: await sha256(raw),
    pem: `-----BEGIN PUBLIC KEY-----\n${base64([...SPKI_PREFIX, ...raw])}\n-----END PUBLIC KEY-----\n`,
    async sign(header, claims) {
      const signed = [{ alg: "EdDSA", ...header }, claims].map((each) => base64url(utf8(JSON.stringify(each)))).join(".");
      return `${signed}.${base64url(await crypto.subtle.sign(ED25519, await privateKeyOf(x), utf8(signed)))}`;
    },
  };
}
