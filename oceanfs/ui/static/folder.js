// What a directory holds.

import { add, h, icon, put } from "./dom.js";
import { empty, field, pager } from "./parts.js";
import { link } from "./route.js";
import { amount, baseName, fromNs, moment, name, number, plain } from "./text.js";

export async function listing(page, directory, when) {
  const holder = h("div");
  let latest;
  async function show(prefix) {
    const body = (latest = h("tbody"));
    let after = "",
      shown = 0;
    const next = async () => {
      const { sight } = await page.ask("look", { path: directory.path, when, prefix, after });
      add(
        body,
        sight.children.map((entry) => row(entry, when)),
      );
      after = baseName(sight.children.at(-1)?.path ?? "");
      shown += sight.children.length;
      return {
        found: sight.children.length,
        more: sight.has_more,
        note: !prefix && `${number(shown)} of ${number(directory.children)}`,
      };
    };
    const foot = await pager(
      "Show more",
      next,
      empty(prefix ? `No name here starts with “${plain(prefix)}”.` : "This directory is empty."),
    );
    if (latest === body) put(holder, h("table.listing", {}, body), foot);
  }
  await show("");
  const filter =
    directory.children > 10 &&
    h(
      "div.filter",
      {},
      field("Names that start with", {
        type: "search",
        "aria-keyshortcuts": "/",
        input: (event) => show(event.target.value),
      }),
    );
  return h("section.card.flush", {}, filter, holder);
}

function row(entry, at) {
  return h(
    "tr",
    {},
    h(
      "td",
      {},
      h("a.entry", { href: link("files", { path: entry.path, at }) }, icon(entry.kind), name(baseName(entry.path))),
    ),
    h("td.amount", {}, amount(entry)),
    h("td.time", {}, moment(fromNs(entry.mtime))),
  );
}
