// A directory or a file, now or as it was.

import { restoreButton } from "./actions.js";
import { h, put } from "./dom.js";
import { listing } from "./folder.js";
import { asWhen, crumbs, downloadLink, empty, field, form, problem, whenChoices } from "./parts.js";
import { go, link } from "./route.js";
import { amount, content, fromNs, moment, name, number, whenName } from "./text.js";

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
    ({ sight, when, download } = await page.ask("look", { path, when: at, prefix: "", after: null }));
  } catch (error) {
    return [heading, h("div.card.travel", {}, whenForm), problem(error)];
  }
  const { entry } = sight,
    isDirectory = entry?.kind === "directory";
  return [
    heading,
    travel(page, sight, path, at, whenForm),
    h(
      "div.row.toolbar",
      {},
      h("span.muted.grow", {}, entry && `${amount(entry)} · modified ${moment(fromNs(entry.mtime))}`),
      h("a.button", { href: link("timeline", { path }) }, "History"),
      at != null && h("a.button", { href: link("compare", { path, old: when }) }, "Compare with now"),
      downloadLink(download, isDirectory ? "Download as tar" : "Download"),
      at != null && entry && restoreButton(page, entry, when),
    ),
    !entry
      ? empty(
          at == null
            ? "Nothing has this path now. Its history shows what had."
            : `Nothing had this path at ${whenName(at)}.`,
        )
      : isDirectory
        ? await listing(page, entry, when)
        : await preview(page, entry, when),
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

async function preview(page, entry, when) {
  if (entry.kind === "symlink") return empty("A symbolic link to ", name(entry.target));
  if (entry.kind !== "file") return empty("A pipe, socket or device, which has no content.");
  try {
    const { lines, is_cut } = await page.ask("preview", { path: entry.path, when });
    if (lines == null) return empty("This is not text. Download it to open it.");
    if (!lines.length) return empty("This file is empty.");
    const line = (text, at) => h("tr", {}, h("td.line", { "data-number": at + 1 }), h("td", {}, content(text)));
    return h(
      "section.card.flush",
      {},
      h("table.text", {}, h("tbody", {}, lines.map(line))),
      is_cut && empty("That is the start. Download it for the rest."),
    );
  } catch (error) {
    return problem(error);
  }
}
