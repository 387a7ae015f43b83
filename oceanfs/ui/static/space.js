// What takes the space on this device: the files as they are, their past, and the rest.

import { h, icon } from "./dom.js";
import { crumbs, empty } from "./parts.js";
import { link } from "./route.js";
import { name, pathName, size } from "./text.js";

export async function spaceView(page, { path = "" }) {
  const usage = await page.ask("usage", { path }),
    { status } = page.overview;
  const parts = [
    { kind: "present", label: "Files as they are now", bytes: usage.present_bytes },
    { kind: "past", label: "Old versions and snapshots", bytes: usage.history_bytes },
  ];
  const rest = usage.state_bytes - usage.present_bytes - usage.history_bytes;
  if (!path && rest > 0) parts.push({ kind: "rest", label: "Index, reserve and space not yet freed", bytes: rest });
  const total = parts.reduce((sum, each) => sum + each.bytes, 0),
    largest = Math.max(...[...usage.present, ...usage.history].map((each) => each.bytes));
  const list = (part, paths, fileView) =>
    h(
      "section",
      {},
      h("h2", {}, part.label),
      h(
        `ul.card.largest.${part.kind}`,
        {},
        paths.length ? paths.map((each) => row(each, path, largest, fileView)) : h("li", {}, empty("They take none.")),
      ),
    );
  return [
    path ? crumbs(path, (above) => link("space", { path: above })) : h("h1", {}, "Space"),
    h(
      "section.card.space",
      {},
      h("p", {}, h("strong", {}, size(total)), " on ", name(status.device), status.lazy && ", which has only what it uses"),
      h(
        "div.stack",
        { "aria-hidden": "true" },
        parts.map((each) => each.bytes > 0 && bar(each.kind, each.bytes / total)),
      ),
      h(
        "ul.row.legend",
        {},
        parts.map((each) => h(`li.${each.kind}`, {}, `${each.label}: `, h("strong", {}, size(each.bytes)))),
      ),
    ),
    h("div.halves", {}, list(parts[0], usage.present, "files"), list(parts[1], usage.history, "timeline")),
    h("p.muted", {}, "These are the largest directories here, and the largest files at any depth. Shared data counts once."),
  ];
}

function bar(kind, share) {
  const element = h(`span.bar.${kind}`);
  element.style.width = `${share * 100}%`;
  return element;
}

// A directory's path ends in a slash.
function row(usage, top, largest, fileView) {
  const isDirectory = usage.path.endsWith("/"),
    path = usage.path.replace(/\/$/, "");
  return h(
    "li",
    {},
    h(
      "a",
      { href: link(isDirectory ? "space" : fileView, { path }) },
      icon(isDirectory ? "directory" : "file"),
      pathName((top && path.slice(top.length + 1)) || path),
      h("span.muted", {}, size(usage.bytes)),
    ),
    bar("part", usage.bytes / largest),
  );
}
