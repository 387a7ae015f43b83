// Pieces that several views use.

import { add, h, put } from "./dom.js";
import { link } from "./route.js";
import { name, pathName, sentence } from "./text.js";

const MAX_EMPTY_PAGES = 10;

export const problem = (error) => h("p.banner.bad", { role: "alert" }, sentence(error.message));
export const empty = (...words) => h("p.empty", {}, words);
export const downloadLink = (address, label = "Download") =>
  address && h("a.button", { href: address, download: true }, label);

export function crumbs(path, linkTo) {
  const steps = path.split("/").filter(Boolean);
  const above = steps.map((step, at) => [
    h("span.slash", {}, "/"),
    h("a", { href: linkTo(steps.slice(0, at + 1).join("/")) }, name(step)),
  ]);
  return h("h1.crumbs", {}, h("a", { href: linkTo("") }, "Volume"), above);
}

export function field(label, attributes) {
  return h(
    "label.field",
    {},
    h("span", {}, label),
    h("input", { autocomplete: "off", spellcheck: "false", ...attributes }),
  );
}

export function form(onSubmit, ...children) {
  const submit = (event) => {
    event.preventDefault();
    onSubmit(Object.fromEntries(new FormData(event.target)));
  };
  return h("form.row", { submit }, children);
}

// People leave out the @ of a time.
export function asWhen(typed, snapshots) {
  if (snapshots.some((each) => each.name === typed)) return typed;
  const text = typed.trim();
  if (text === "" || text === "now") return null;
  return /^(\d{4}-\d\d-\d\d|(yesterday|today)$|[\d.]+ ?[a-z]+[- ]ago$)/.test(text)
    ? `@${text.replace(/ ago$/, "-ago")}`
    : text;
}

export function whenChoices(snapshots) {
  const values = ["@1h-ago", "@yesterday", "@7d-ago", ...snapshots.slice(-100).map((each) => each.name)];
  return h(
    "datalist",
    { id: "whens" },
    values.map((value) => h("option", { value })),
  );
}

export function changeRow(change, old, now, authors = null) {
  const path = change.path === "." ? "" : change.path;
  const href =
    change.change === "removed"
      ? link("files", { path, at: old })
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
// A search that finds nothing goes on by itself for a while.
export function pager(label, next, nothing) {
  const foot = h("div.pager");
  let total = 0;
  const button = h("button", { type: "button", click: () => foot.ariaBusy === "true" || load(1) }, label);
  const remark = h("span.muted");
  async function load(tries) {
    foot.ariaBusy = "true";
    try {
      const { found, more, note } = await next();
      total += found;
      put(remark, more && note);
      if (!more) put(foot, total === 0 && nothing);
      else if (!button.isConnected || foot.childElementCount > 2) put(foot, button, remark);
      if (more && !found && tries < MAX_EMPTY_PAGES) return void load(tries + 1);
    } catch (error) {
      put(foot, button, remark);
      add(foot, problem(error));
    }
    foot.ariaBusy = "false";
  }
  return load(1).then(() => foot);
}
