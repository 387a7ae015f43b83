// What a directory holds.

import { add, h, put } from "./dom.js";
import { sharedAt } from "./nesting.js";
import { empty, field, pager } from "./parts.js";
import { thumbnail } from "./pictures.js";
import { recalled, remember } from "./place.js";
import { link, linkIn } from "./route.js";
import { amount, baseName, fromNs, moment, name, number, plain } from "./text.js";

const COLUMNS = [
  { order: "name", label: "Name", cell: "th" },
  { order: "size", label: "Size", cell: "th.amount" },
  { order: "time", label: "Modified", cell: "th.time" },
];
const TYPING_MS = 120;
let lastSort = { order: "name", descending: false };

export async function listing(page, directory, when) {
  const holder = h("div");
  let { words = "", sort = lastSort } = recalled(),
    state = null,
    latest,
    typing;

  async function show() {
    const body = (latest = h("tbody")),
      terms = { path: directory.path, when, ...sort, words };
    const next = async () => {
      const found = await page.ask("folder", { ...terms, start: body.rows.length, listing: state });
      state = found.listing;
      add(
        body,
        found.entries.map((entry) => row(page, entry, when)),
      );
      return {
        found: found.entries.length,
        more: body.rows.length < found.matches,
        note: `${number(body.rows.length)} of ${number(found.matches)}`,
      };
    };
    const nothing = empty(words.trim() ? `No name here has “${plain(words)}” in it.` : "This directory is empty.");
    holder.ariaBusy = "true";
    const foot = await pager("Show more", next, nothing);
    if (latest !== body) return;
    put(holder, h("table.listing", {}, body.rows.length > 0 && head(sort, sortBy), body), foot);
    holder.ariaBusy = "false";
  }

  async function sortBy(order) {
    sort = lastSort = { order, descending: order === sort.order ? !sort.descending : order !== "name" };
    remember({ sort });
    await show();
    holder.querySelector("[aria-sort] button")?.focus();
  }

  function filterBy(event) {
    remember({ words: (words = event.target.value) });
    clearTimeout(typing);
    typing = setTimeout(() => holder.isConnected && show(), TYPING_MS);
  }

  remember({ sort });
  await show();
  const filter = field("Filter", {
    type: "search",
    value: words,
    placeholder: "any part of a name",
    "aria-keyshortcuts": "f",
    input: filterBy,
  });
  return h("section.card.flush", {}, (directory.children > 1 || words) && h("div.filter", {}, filter), holder);
}

function head(sort, sortBy) {
  const direction = sort.descending ? "descending" : "ascending";
  const column = ({ order, label, cell }) =>
    h(
      cell,
      { scope: "col", "aria-sort": order === sort.order && direction },
      h("button", { type: "button", click: () => sortBy(order) }, label),
    );
  return h("thead", {}, h("tr", {}, COLUMNS.map(column)));
}

function row(page, entry, at) {
  const shared = at == null && sharedAt(entry.path);
  return h(
    "tr",
    {},
    h(
      "td",
      {},
      h(
        "a.entry",
        { href: shared ? linkIn(shared.folder, "files") : link("files", { path: entry.path, at }) },
        thumbnail(page, entry, at),
        name(baseName(entry.path)),
        shared && h("span.chip", {}, "shared"),
      ),
    ),
    h("td.amount", {}, amount(entry)),
    h("td.time", {}, moment(fromNs(entry.mtime))),
  );
}
