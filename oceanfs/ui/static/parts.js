// Pieces that several views use.

import { add, h, put } from "./dom.js";
import { nesting } from "./nesting.js";
import { pagesToReload, recordPages } from "./place.js";
import { link, linkIn } from "./route.js";
import { ask } from "./server.js";
import { name, pathName, sentence, whenText } from "./text.js";

const MAX_EMPTY_PAGES = 10;
const TOAST_MS = 6000;
let toastTimer;

export const problem = (error) => h("p.banner.bad", { role: "alert" }, sentence(error.message));
export const empty = (...words) => h("p.empty", {}, words);
export const downloadLink = (address, label = "Download") =>
  address && h("a.button", { href: address, download: true }, label);

export function toast(...words) {
  const element = document.getElementById("toast");
  put(element, words);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => put(element), element.querySelector("button") ? 5 * TOAST_MS : TOAST_MS);
}

// In a shared directory they begin in the folders above it, whose present files they lead back to.
export function crumbs(path, linkTo) {
  const outer = nesting.above.map((each) => [each.path, (above) => linkIn(each.folder, "files", { path: above })]);
  const labels = ["Volume"],
    addresses = [];
  for (const [part, addressOf] of [...outer, [path, linkTo]]) {
    const steps = part.split("/").filter(Boolean);
    addresses.splice(labels.length - 1, 1, addressOf(""), ...steps.map((_, at) => addressOf(steps.slice(0, at + 1).join("/"))));
    labels.push(...steps.map(name));
  }
  const crumb = (label, at) => [at > 0 && h("span.slash", {}, "/"), h("a", { href: addresses[at] }, label)];
  return h("h1.crumbs", {}, labels.map(crumb));
}

// A field whose list is "whens" takes a WHEN. It shows a time, and `form` reads one, in the browser's zone.
export function field(label, attributes) {
  const when = attributes.list === "whens" && attributes.value;
  return h(
    "label.field",
    {},
    h("span", {}, label),
    h("input", {
      autocomplete: "off",
      spellcheck: "false",
      ...attributes,
      ...(when && { value: whenText(when), "data-when": when }),
    }),
  );
}

async function whenIn({ value: typed, defaultValue, dataset }) {
  if (typed === defaultValue) return dataset.when ?? "";
  if (typed.trim() === "" || typed === "now") return typed.trim();
  const zone = Intl.DateTimeFormat().resolvedOptions().timeZone ?? "";
  return ask("read_when", { typed, zone, offset_min: -new Date().getTimezoneOffset() });
}

export function form(onSubmit, ...children) {
  const submit = async (event) => {
    event.preventDefault();
    const values = Object.fromEntries(new FormData(element));
    try {
      for (const input of element.querySelectorAll("[list=whens]")) values[input.name] = await whenIn(input);
    } catch (error) {
      return toast(sentence(error.message));
    }
    onSubmit(values);
  };
  const element = h("form.row", { submit }, children);
  return element;
}

// What a WHEN field gave, or null for the present.
export const asWhen = (when, snapshots) =>
  when === "" || (when === "now" && !snapshots.some((each) => each.name === when)) ? null : when;

export function whenChoices(snapshots) {
  const values = ["1 hour ago", "yesterday", "7 days ago", ...snapshots.slice(-100).map((each) => each.name)];
  return h(
    "datalist",
    { id: "whens" },
    values.map((value) => h("option", { value })),
  );
}

export function changeRow(change, old, now, authors = null) {
  const path = change.path === "." ? "" : change.path;
  // A deleted path's own page has it as it last was, which may be later than `old`.
  const href =
    change.change === "removed"
      ? link("files", { path, at: now == null ? null : old })
      : link("compare", { path, was: change.old_path, old, new: now });
  return h(
    "li.change",
    {},
    h(`span.tag.${change.change}`, {}, change.merged ? "merged" : change.change),
    h("a", { href }, change.old_path != null && [pathName(change.old_path), " → "], pathName(path)),
    authors && h("span.muted", {}, name(authors.devices.join(authors.uncertain ? " or " : " and "))),
  );
}

// The end of a list that comes by the page. `next` adds a page, and gives {found, more, note}.
// A search that finds nothing goes on by itself for a while. After Back, the list is as long as it was.
export async function pager(label, next, nothing) {
  const foot = h("div.pager");
  const wanted = pagesToReload(label),
    record = recordPages(label);
  let total = 0,
    pages = 0;
  const button = h("button", { type: "button", click: () => foot.ariaBusy === "true" || load(1) }, label);
  const remark = h("span.muted");
  async function load(tries) {
    foot.ariaBusy = "true";
    try {
      const { found, more, note } = await next();
      total += found;
      record(++pages);
      put(remark, more && note);
      if (!more) put(foot, total === 0 && nothing);
      else if (!button.isConnected || foot.childElementCount > 2) put(foot, button, remark);
      if (more && pages < wanted) return load(1);
      if (more && !found && tries < MAX_EMPTY_PAGES) return void load(tries + 1);
    } catch (error) {
      put(foot, button, remark);
      add(foot, problem(error));
    }
    foot.ariaBusy = "false";
  }
  await load(1);
  return foot;
}
