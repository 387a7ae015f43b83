// The versions, newest first, with who changed what.

import { actionNote } from "./action_notes.js";
import { add, h } from "./dom.js";
import { asWhen, changeRow, crumbs, empty, field, form, pager, problem, whenChoices } from "./parts.js";
import { go, link } from "./route.js";
import { earlierHistory } from "./sharing.js";
import { clock, counted, day, name, number, visible } from "./text.js";

const LISTED_SNAPSHOTS = 12;

export async function timelineView(page, { path = "", from = null }) {
  const snapshots = await page.ask("snapshots").catch(() => []);
  const { own_pending } = page.overview.status;
  const waiting = own_pending && from == null ? await page.ask("waiting_actions", { path }).catch(() => []) : [];
  const chip = (each) => h("a.chip", { href: link("files", { path, at: each.name }) }, name(each.name));
  return [
    path ? crumbs(path, (above) => link("timeline", { path: above })) : h("h1", {}, "Timeline"),
    h(
      "div.card.travel",
      {},
      h(
        "div.row",
        {},
        form(
          ({ when }) => go("timeline", { path, from: asWhen(when, snapshots) }),
          field("Start at", {
            name: "when",
            value: from,
            placeholder: "version, date or snapshot",
            list: "whens",
          }),
          h("button", {}, "Go"),
          whenChoices(snapshots),
        ),
        h("span.grow"),
        earlierHistory(path),
        h("a.button", { href: link("compare", { path }) }, "Compare two versions"),
      ),
      snapshots.length > 0 &&
        h("div.row", {}, h("span.muted", {}, "Snapshots"), snapshots.slice(-LISTED_SNAPSHOTS).reverse().map(chip)),
    ),
    own_pending > 0 &&
      from == null &&
      h(
        "p.banner.caution",
        {},
        h("a", { href: link("compare", { path, old: page.overview.status.version }) }, "Your latest changes"),
        " are not committed yet, so they have no version.",
      ),
    waiting.map((action) => actionNote(page, action)),
    await versions(page, path, from).catch(problem),
  ];
}

async function versions(page, path, from) {
  let version = from == null ? null : +from;
  if (from != null && !/^[0-9]{1,11}$/.test(from))
    version = (await page.ask("look", { path: "", when: from })).sight.version;
  let lastDay, list;
  const days = h("div");
  const next = async () => {
    const { entries, next_version } = await page.ask("log", { path, version });
    for (const entry of entries) {
      const heading = day(new Date(entry.time));
      if (heading !== lastDay) add(days, h("h2", {}, (lastDay = heading)), (list = h("ol.versions")));
      add(list, versionRow(page, entry, path));
    }
    version = next_version;
    return {
      found: entries.length,
      more: version != null,
      note: version != null && `Searched back to version ${number(version + 1)}`,
    };
  };
  return [days, await pager("Show earlier", next, empty("No version that is kept has touched this path."))];
}

function versionRow(page, entry, path) {
  const { version, since } = entry,
    isShared = entry.device.includes(","),
    rest = entry.change_count - entry.changes.length;
  const notes = [
    entry.joined != null && [name(entry.joined), version ? " joined" : " made the volume"],
    version - since > 1 && `With the changes of ${counted(version - since - 1, "dropped version")}`,
    ...entry.events.map(visible),
    ...entry.snapshots.map((each) => [
      each.change === "added" ? "Made snapshot " : "Deleted snapshot ",
      name(each.path),
    ]),
  ].filter(Boolean);
  if (!notes.length && !entry.change_count && !entry.actions.length) notes.push("No file changed");
  return h(
    "li.card.version",
    {},
    h(
      "div.row",
      {},
      h("strong", {}, `Version ${number(version)}`),
      h("span.muted.grow", {}, `${clock(new Date(entry.time))} · `, name(entry.device), entry.merged && " · a merge"),
      h("a", { href: link("files", { path: entry.path, at: version }) }, "Browse"),
      h("a", { href: link("compare", { path, was: entry.path === path ? null : entry.path, old: version }) }, "Compare with now"),
    ),
    entry.actions.map((action) => actionNote(page, action)),
    h(
      "ul.changes",
      {},
      notes.map((note) => h("li.muted", {}, note)),
      entry.changes.map((change, at) => changeRow(change, since, version, isShared && entry.authors[at])),
      rest > 0 &&
        h("li", {}, h("a", { href: link("compare", { path, old: since, new: version }) }, `and ${number(rest)} more`)),
    ),
  );
}
