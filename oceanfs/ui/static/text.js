// How names, contents, sizes and times read.

import { h } from "./dom.js";

// What cannot be seen, or would reorder its neighbours. Joiners after other than ASCII are part of scripts and emoji.
const UNSEEN = /((?:(?!(?<=[^\0-\x7f])[\u200c\u200d])[\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}])+)/u;
const NAMED = { "\n": "\\n", "\r": "\\r", "\t": "\\t" };

function escaped(character) {
  const code = character.codePointAt(0);
  if (code >= 0xdc80 && code <= 0xdcff) return `\\x${(code - 0xdc00).toString(16)}`;
  return NAMED[character] ?? (code < 0x80 ? `\\x${code.toString(16).padStart(2, "0")}` : `\\u{${code.toString(16)}}`);
}

export function visible(text) {
  return text.split(UNSEEN).map((part, at) => (at % 2 ? h("span.escape", {}, [...part].map(escaped).join("")) : part));
}

export const plain = (text) => h("span", {}, visible(text)).textContent;
export const content = (text) => text.split(/(\t+)/).map((part, at) => (at % 2 ? part : visible(part)));
export const name = (text) => h("bdi.name", { dir: "ltr" }, visible(text));
export const baseName = (path) => path.slice(path.lastIndexOf("/") + 1);

// Each step is isolated, so that right-to-left names do not swap places.
export function pathName(path) {
  if (path === "" || path === ".") return h("span", {}, "the whole volume");
  return h(
    "span",
    {},
    path.split("/").map((step, at) => [at > 0 && "/", name(step)]),
  );
}

export function sentence(text) {
  return text
    .split(/`(oceanfs-ctl [^`]*|[a-z][a-z -]*)`/)
    .map((part, at) => (at % 2 ? h("code", {}, visible(part)) : visible(part)));
}

export const number = (count) => count.toLocaleString("en");
export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
export const percent = (share) => `${+(share * 100).toFixed(1)}%`;

export function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(bytes || 1) / 10), 5);
  return power ? `${(bytes / 1024 ** power).toFixed(1)} ${" KMGTP"[power]}iB` : counted(bytes, "byte");
}

// The page is in English, and so are its dates, in the two forms that can be typed back.
const LOCALE = navigator.language === "en-US" ? "en-US" : "en-GB";
const formatter = (options) => {
  const format = new Intl.DateTimeFormat(LOCALE, options);
  return (date) => (Number.isNaN(+date) ? "an unknown time" : format.format(date));
};
export const day = formatter({ dateStyle: "full" });
export const clock = formatter({ timeStyle: "medium" });
export const moment = formatter({ dateStyle: "medium", timeStyle: "short" });
export const fromNs = (ns) => new Date(Number(ns) / 1e6);

// Gives nothing for less than an hour, so that what shows it seldom changes.
export function ago(date) {
  const hours = Math.floor((Date.now() - date) / 3.6e6);
  return hours < 1 ? "" : ` (${hours < 48 ? counted(hours, "hour") : counted(Math.floor(hours / 24), "day")} ago)`;
}

// A WHEN as a person would type it.
export const whenText = (when) => (/^@\d{4}-.+T.+[+-]\d\d:\d\d$/.test(when) ? moment(new Date(when.slice(1))) : when);

export function whenName(when) {
  if (when == null) return "now";
  return /^[0-9]{1,11}$/.test(when) ? `version ${number(+when)}` : plain(whenText(when));
}

export function amount(entry) {
  if (entry.kind === "directory") return counted(entry.children, "item");
  return entry.kind === "file" ? size(entry.size_bytes) : entry.kind === "symlink" ? "link" : "special file";
}
