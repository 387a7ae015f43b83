// Finding names, now and in the past: the search box, its results, and what was deleted from a directory.

import { restoreButton } from "./actions.js";
import { h, icon, put } from "./dom.js";
import { nesting, sharedAt } from "./nesting.js";
import { crumbs, empty, field, form, problem } from "./parts.js";
import { recalled, remember } from "./place.js";
import { current, go, link, linkIn } from "./route.js";
import { baseName, moment, name, number, pathName, percent, plain, size } from "./text.js";

const LIMITS = [100, 500, 5000];
const INDEXING_POLL_MS = 700;
const TYPING_MS = 200;

export const authorNames = ({ devices, uncertain }) => name(devices.join(uncertain ? " or " : " and "));

export function fateOf({ time, by, moved_to, went_to, is_reused }) {
  const path = moved_to ?? went_to;
  return [
    path == null ? "Deleted" : ["Renamed to ", h("a", { href: link("files", { path }) }, pathName(path))],
    [" by ", authorNames(by), `, ${moment(new Date(time))}`],
    went_to != null && ", and deleted since",
    is_reused && "; another file has the name now",
  ];
}

export function searchBox() {
  const input = h("input", {
    type: "search",
    name: "words",
    placeholder: "Search all names",
    autocomplete: "off",
    "aria-label": "Search all names, past and present",
    "aria-keyshortcuts": "/",
  });
  const follow = () => (input.value = current().view === "search" ? (current().terms.words ?? "") : "");
  addEventListener("hashchange", follow);
  follow();
  const box = form(({ words }) => words.trim() && go("search", { words }), input);
  box.role = "search";
  return box;
}

export async function searchView(page, { words = "", deleted = null }) {
  const choice = (label, value) => {
    const href = link("search", { words, deleted: value });
    return h("a.button", { href, "aria-current": deleted === value && "true" }, label);
  };
  const nothing = words ? `No name matches “${plain(words)}”.` : "Nothing that is kept has been deleted.";
  const list = new FoundList(page, { words, deleted_only: deleted != null, directory: null }, nothing);
  return [
    h("h1", {}, words ? ["Names with “", name(words), "”"] : deleted ? "Everything that was deleted" : "Every name"),
    h("div.row.toolbar.choices", {}, choice("Past and present", null), choice("Only deleted", "1")),
    nesting.shared.length > 0 &&
      h(
        "p.banner.shared",
        {},
        "A shared directory has a search of its own: ",
        nesting.shared.map(({ folder, path }, at) => [
          at > 0 && ", ",
          h("a", { href: linkIn(folder, "search", { words, deleted }) }, pathName(path)),
        ]),
        ".",
      ),
    h("section.card.flush", {}, await list.load()),
  ];
}

export async function deletedView(page, { path = "" }) {
  const terms = { words: recalled().words ?? "", deleted_only: true, directory: path },
    list = new FoundList(page, terms, "No deleted file is kept here, or none matches.");
  let typing;
  const input = (event) => {
    remember({ words: (terms.words = event.target.value) });
    clearTimeout(typing);
    typing = setTimeout(() => list.load(), TYPING_MS);
  };
  const filter = { type: "search", value: terms.words, placeholder: "any part of a name", input };
  return [
    crumbs(path, (above) => link("deleted", { path: above })),
    h(
      "div.row.toolbar",
      {},
      h("span.muted.grow", {}, "What was deleted from this directory, the latest first"),
      h("a.button", { href: link("search", { deleted: 1 }) }, "Deleted anywhere"),
      h("a.button", { href: link("files", { path }) }, "Present files"),
    ),
    h(
      "section.card.flush",
      {},
      h("div.filter", {}, field("Filter", { ...filter, "aria-keyshortcuts": "f" })),
      await list.load(),
    ),
  ];
}

// The answer to one search. While the history is being indexed it says so, and asks again.
class FoundList {
  #holder = h("div");
  #length = recalled().length ?? 0;
  #loads = 0;

  constructor(page, terms, nothing) {
    Object.assign(this, { page, terms, nothing });
  }

  async load() {
    const holder = this.#holder,
      turn = ++this.#loads,
      isLatest = () => turn === this.#loads;
    try {
      const { found, coverage } = await this.page.ask("find", { ...this.terms, limit: LIMITS[this.#length] });
      if (!isLatest()) return holder;
      const rows = found.map((each) => this.#row(each)),
        table = h("table.listing.found", {}, h("tbody", {}, rows));
      put(holder, this.#caution(coverage), table, this.#foot(found, coverage));
      if (coverage.indexed_share != null)
        setTimeout(() => isLatest() && holder.isConnected && this.load(), INDEXING_POLL_MS);
    } catch (error) {
      if (isLatest()) put(holder, problem(error));
    }
    return holder;
  }

  #caution({ indexed_share, lacks_history }) {
    const words =
      indexed_share != null
        ? `Deleted files and old names are not listed yet: ${percent(indexed_share)} of the history is indexed.`
        : lacks_history && "Part of the history was not searched, since no device that has it is in reach.";
    return words && h("p.banner.caution", { role: "status" }, words);
  }

  #foot(found, { has_more, indexed_share, lacks_history }) {
    if (!has_more) return !found.length && indexed_share == null && !lacks_history && empty(this.nothing);
    if (this.#length === LIMITS.length - 1)
      return empty(`These are the first ${number(found.length)}. Give more of the name to see others.`);
    const click = (event) => {
      event.target.disabled = true;
      remember({ length: ++this.#length });
      this.load();
    };
    return h("div.pager", {}, h("button", { type: "button", click }, "Show more"));
  }

  #row({ path, when, kind, size_bytes, removal }) {
    const label = this.terms.directory == null ? pathName(path) : name(baseName(path)),
      wasShared = sharedAt(path)?.path,
      canRestore = removal && !wasShared && removal.moved_to == null,
      how = removal?.is_reused ? [when, "Restore over it…"] : [null];
    return h(
      `tr${removal ? ".gone" : ""}`,
      {},
      h("td", {}, h("a.entry", { href: link("files", { path, at: when }) }, icon(kind), label)),
      h("td.fate", {}, wasShared ? "From before it was shared" : removal && fateOf(removal)),
      h("td.amount", {}, kind === "file" && size(size_bytes)),
      h("td.action", {}, canRestore && restoreButton(this.page, { path: removal.place, kind }, ...how)),
    );
  }
}
