// A file's page: its content, now or as it was, and its own versions under all its names.

import { restoreButton } from "./actions.js";
import { add, h, put } from "./dom.js";
import { FileHistory } from "./file_history.js";
import { downloadLink, empty, pager, problem } from "./parts.js";
import { isPicture, picture } from "./pictures.js";
import { go, link } from "./route.js";
import { authorNames, fateOf } from "./search.js";
import { amount, content, fromNs, moment, name, number, pathName, size, whenName } from "./text.js";

const PAGE_ROWS = 10;
const PATIENCE_MS = 700;

const look = (page, path, when) => page.ask("look", { path, when });
const bare = (whenForm) => h("div.card.travel", {}, whenForm);
const placeOf = (row) => ({ path: row.path, at: row.when });

// `shown` is {path, at}, with what `look` gave for those. The content does not wait long for the versions.
export async function filePage(page, shown, whenForm) {
  if (!shown.sight.entry)
    return missingFilePage(page, shown, whenForm).catch((error) => [bare(whenForm), problem(error)]);
  const top = h("div", {}, bare(whenForm)),
    bottom = h("div", {}, empty("Looking for this file's versions…"));
  let pathNow = null;
  const show = async (history) => {
    put(bottom, await versionList(history));
    put(top, travel(shown, history, whenForm));
    pathNow = history.pathNow;
  };
  const loaded = FileHistory.around(page, shown, shown.at, shown.sight)
    .then(show)
    .catch((error) => put(bottom, problem(error)));
  await Promise.race([loaded, new Promise((resolve) => setTimeout(resolve, PATIENCE_MS))]);
  return [top, await body(page, shown, pathNow), bottom];
}

// Shows a deleted path as it last was, and a renamed file under the name that it had then.
async function missingFilePage(page, shown, whenForm) {
  const { path, at } = shown,
    last = at == null && (await page.ask("last_state", { path })),
    history = await FileHistory.around(page, last || shown, at, shown.sight),
    elsewhere = last || history.current,
    found = elsewhere ? await look(page, elsewhere.path, elsewhere.when) : {};
  return [
    travel(shown, history, whenForm),
    last && h("p.banner.caution", {}, fateOf(last.removal), ". This is how it last was."),
    elsewhere && !last && h("p.banner.caution", {}, "Its name then was ", pathName(elsewhere.path), "."),
    await body(page, { ...shown, ...found }, history.pathNow, last),
    last?.kind !== "directory" && (await versionList(history)),
  ];
}

async function body(page, { path, at, sight: { entry }, when, download }, pathNow, last = null) {
  const nothing = at == null ? "Nothing that is kept has this path." : `Nothing had this path at ${whenName(at)}.`,
    canRestore = last ? last.removal.moved_to == null : at != null && entry,
    now = pathNow ?? path,
    changes = link("compare", { path: now, was: entry && entry.path !== now ? entry.path : null, old: when });
  return [
    h(
      "div.row.toolbar",
      {},
      h("span.muted.grow", {}, entry && `${amount(entry)} · modified ${moment(fromNs(entry.mtime))}`),
      h("a.button", { href: link("timeline", { path: now }) }, "History"),
      at != null && h("a.button", { href: changes }, "Compare with now"),
      downloadLink(download, entry?.kind === "directory" ? "Download as tar" : "Download"),
      canRestore && (last ? restoreButton(page, { path }, null) : restoreButton(page, entry, when)),
    ),
    entry ? await preview(page, entry, when, download) : empty(nothing),
  ];
}

function travel({ path, at, sight }, history, whenForm) {
  const { states, current, earlier, later, pathNow } = history,
    now = { path: pathNow ?? path, at: null },
    step = (key, label, place) =>
      place
        ? h("a.button", { href: link("files", place), "aria-keyshortcuts": key }, label)
        : h("button", { disabled: true }, label);
  const state = sight.version == null ? "with changes not committed" : `version ${number(sight.version)}`,
    label = h("span.grow", {}, h("strong", {}, at == null ? "Now" : moment(fromNs(sight.time_ns))), `, ${state}`),
    chosen = () => states.at(-1 - slider.value);
  const slider = h("input", {
    type: "range",
    max: Math.max(states.length - 1, 0),
    value: states.length - 1 - Math.max(states.indexOf(current ?? earlier ?? later), 0),
    disabled: states.length < 2,
    "aria-label": "Version of this file",
    input: () => put(label, h("strong", {}, moment(new Date(chosen().time))), `, ${whenName(chosen().when)}`),
    change: () => go("files", placeOf(chosen())),
  });
  return h(
    `div.card.travel${at == null ? "" : ".past"}`,
    {},
    h("div.row", {}, label, whenForm),
    h(
      "div.row",
      {},
      step("[", "‹ Earlier", earlier && placeOf(earlier)),
      slider,
      step("]", later || at == null ? "Later ›" : "Now ›", later ? placeOf(later) : at != null && now),
    ),
  );
}

async function preview(page, entry, when, download) {
  if (entry.kind === "directory")
    return empty(h("a", { href: link("files", { path: entry.path, at: when }) }, "See what was in this directory"));
  if (entry.kind === "symlink") return empty("A symbolic link to ", name(entry.target));
  if (entry.kind !== "file") return empty("A pipe, socket or device, which has no content.");
  try {
    const { lines, is_cut } = await page.ask("preview", { path: entry.path, when });
    if (lines == null && isPicture(entry)) return h("section.card", {}, picture(entry, download));
    if (lines == null) return empty("This is not text. Download it to open it.");
    if (!lines.length) return empty("This file is empty.");
    const line = (text, at) => h("tr", {}, h("td.line", { "data-number": at + 1 }), h("td", {}, content(text)));
    return h(
      "section.card.flush.preview",
      { tabindex: 0, "aria-label": "Content" },
      h("table.text", {}, h("tbody", {}, lines.map(line))),
      is_cut && empty("That is the start. Download it for the rest."),
    );
  } catch (error) {
    return problem(error);
  }
}

async function versionList(history) {
  if (!history.rows.length && !history.hasMore) return null;
  const rows = h("tbody"),
    ticked = new Map();
  const compare = () => {
    const [now, old] = history.rows.filter((row) => ticked.has(row));
    go("compare", { path: now.path, was: old.path === now.path ? null : old.path, old: old.when, new: now.when });
  };
  const button = h("button", { type: "button", disabled: true, click: compare }, "Compare the two ticked");
  // A third tick takes the place of the first.
  const tick = (row, box) => {
    if (box.checked) ticked.set(row, box);
    else ticked.delete(row);
    for (const [first, itsBox] of [...ticked].slice(0, -2)) itsBox.checked = !ticked.delete(first);
    button.disabled = ticked.size < 2;
  };
  const next = async () => {
    const start = rows.childElementCount;
    if (history.hasMore && history.rows.length < start + PAGE_ROWS) await history.loadMore();
    const more = history.rows.slice(start, start + Math.max(PAGE_ROWS, start));
    add(
      rows,
      more.map((row) => versionRow(row, row === history.current, tick)),
    );
    return { found: more.length, more: history.hasMore || rows.childElementCount < history.rows.length };
  };
  const foot = await pager("Show earlier", next, null);
  return [
    h("div.row.heading", {}, h("h2.grow", {}, "Versions of this file"), history.states.length > 1 && button),
    h("section.card.flush", {}, h("table.listing.file-versions", {}, rows), foot),
  ];
}

function versionRow(row, isCurrent, tick) {
  const exists = row.tag != null,
    title = row.version == null ? "Not committed" : `Version ${number(row.version)}`,
    change = (event) => tick(row, event.target);
  return h(
    "tr",
    { "aria-current": isCurrent && "true" },
    h("td.tick", {}, exists && h("input", { type: "checkbox", "aria-label": `Compare ${title}`, change })),
    h(
      "td",
      {},
      h(
        exists ? "a.entry" : "span.entry",
        { href: exists && link("files", placeOf(row)) },
        h(`span.tag.${row.change}`, {}, row.change === "kept" ? "oldest kept" : row.change),
        h("span", {}, title, row.by.devices.length > 0 && [" · ", authorNames(row.by)]),
        row.old_path != null && h("span.muted", {}, pathName(row.old_path), " → ", pathName(row.path)),
      ),
    ),
    h("td.amount", {}, exists && size(row.size_bytes)),
    h("td.time", {}, moment(new Date(row.time))),
  );
}
