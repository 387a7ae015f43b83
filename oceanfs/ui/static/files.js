// A path, now or as it was. Any but a directory is left to file.js.

import { restoreButton } from "./actions.js";
import { h, put } from "./dom.js";
import { filePage } from "./file.js";
import { listing } from "./folder.js";
import { asWhen, crumbs, downloadLink, field, form, problem, whenChoices } from "./parts.js";
import { thumbnailsButton } from "./pictures.js";
import { go, link } from "./route.js";
import { guestsCard, shareButton } from "./sharing.js";
import { amount, fromNs, moment, number } from "./text.js";

export async function filesView(page, { path = "", at = null }) {
  const snapshots = await page.ask("snapshots").catch(() => []);
  const heading = crumbs(path, (above) => link("files", { path: above, at }));
  const whenForm = form(
    ({ when }) => go("files", { path, at: asWhen(when, snapshots) }),
    field("As at", { name: "when", value: at, placeholder: "version, date or snapshot", list: "whens" }),
    h("button", {}, "Go"),
    whenChoices(snapshots),
  );
  let sight, when, download;
  try {
    ({ sight, when, download } = await page.ask("look", { path, when: at }));
  } catch (error) {
    return [heading, h("div.card.travel", {}, whenForm), problem(error)];
  }
  const { entry } = sight;
  if (entry?.kind !== "directory")
    return [heading, await filePage(page, { path, at, sight, when, download }, whenForm)];
  return [
    heading,
    path === "" && at == null && guestsCard(page.overview.status),
    travel(page, sight, path, at, whenForm),
    h(
      "div.row.toolbar",
      {},
      h("span.muted.grow", {}, `${amount(entry)} · modified ${moment(fromNs(entry.mtime))}`),
      thumbnailsButton(page),
      h("a.button", { href: link("deleted", { path }) }, "Deleted files"),
      h("a.button", { href: link("timeline", { path }) }, "History"),
      at != null && h("a.button", { href: link("compare", { path, old: when }) }, "Compare with now"),
      downloadLink(download, "Download as tar"),
      at != null && restoreButton(page, entry, when),
      at == null && path !== "" && shareButton(page.overview.status, path),
    ),
    await listing(page, entry, when),
  ];
}

function travel(page, sight, path, at, whenForm) {
  const newest = page.overview.status.version;
  const earlier = sight.version == null && at == null ? newest : sight.earlier;
  const step = (key, label, version, exists) =>
    exists
      ? h("a.button", { href: link("files", { path, at: version }), "aria-keyshortcuts": key }, label)
      : h("button", { disabled: true }, label);
  const state = sight.version == null ? "with changes not committed" : `version ${number(sight.version)}`;
  const words =
    at == null
      ? [h("strong", {}, "Now"), `, ${state}`]
      : [h("strong", {}, moment(fromNs(sight.time_ns))), `, ${state}`];
  const slider = h("input", {
    type: "range",
    min: page.overview.oldest,
    max: Math.max(newest, sight.version ?? 0),
    value: sight.version ?? newest,
    "aria-label": "Version",
    name: "version",
    input: () => put(label, `Version ${number(+slider.value)}`),
    change: async () => {
      const version = +slider.value,
        later = version > +slider.defaultValue;
      go("files", { path, at: await page.ask("nearest", { version, later }).catch(() => version) });
    },
  });
  const label = h("span.grow", {}, words);
  return h(
    `div.card.travel${at == null ? "" : ".past"}`,
    {},
    h("div.row", {}, label, whenForm),
    h(
      "div.row",
      {},
      step("[", "‹ Earlier", earlier, earlier != null),
      slider,
      step("]", sight.later == null && at != null ? "Now ›" : "Later ›", sight.later, at != null),
    ),
  );
}
