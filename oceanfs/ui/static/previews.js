// Lists all that an action would do.

import { add, h } from "./dom.js";
import { pager } from "./parts.js";
import { counted, number, pathName } from "./text.js";

const PAGE_ROWS = 200;
// What is lost comes first, so that a long list does not hide it.
const VERBS = {
  removed: "remove",
  modified: "replace",
  renamed: "rename",
  added: "add",
  attributes: "attributes",
  kept: "keep",
};
const FATES = { stays: " stays as it is", hides: " stays, and hides the shared one of that name", moves: " moves to " };

const changeRow = ({ change, path, old_path }) =>
  h(
    "li.change",
    {},
    h(`span.tag.${change}`, {}, VERBS[change]),
    h("span", {}, old_path != null && [pathName(old_path), " → "], pathName(path)),
  );

const ignoredRow = ({ fate, path, new_path }) =>
  h(
    "li.change",
    {},
    h("span.tag", {}, "ignored"),
    h("span", {}, pathName(path), FATES[fate], new_path != null && pathName(new_path)),
  );

export async function pagedList(selector, items, row) {
  const list = h(`ul.changes${selector}`);
  const next = async () => {
    const some = items.slice(list.childElementCount, list.childElementCount + PAGE_ROWS);
    add(list, some.map(row));
    const shown = list.childElementCount;
    return { found: some.length, more: shown < items.length, note: `${number(shown)} of ${number(items.length)}` };
  };
  return [list, await pager("List more", next, null)];
}

export async function previewView({ changes, ignored }) {
  const groups = Object.keys(VERBS).map((verb) => changes.filter((each) => each.change === verb));
  const totals = groups.filter((some) => some.length).map((some) => `${VERBS[some[0].change]} ${number(some.length)}`);
  return [
    changes.length > 1 && h("p.muted", {}, `${counted(changes.length, "path")}: ${totals.join(", ")}.`),
    h("div.preview", {}, await pagedList(".planned", groups.flat(), changeRow)),
    ignored.length > 0 && [
      h("p.muted", {}, "Ignored paths are only on this device, and are neither reverted nor removed."),
      h("div.preview", {}, await pagedList(".ignored", ignored, ignoredRow)),
    ],
  ];
}

// The paths at which two previews differ.
export function changedBetween(earlier, later) {
  const [was, now] = [earlier, later].map(({ changes, ignored }) => {
    const rows = [...changes, ...ignored.filter((each) => each.fate !== "stays")];
    return new Map(rows.map((row) => [JSON.stringify(row), row.path]));
  });
  const onlyIn = (one, other) => [...one].filter(([row]) => !other.has(row)).map(([, path]) => path);
  return [...new Set([...onlyIn(was, now), ...onlyIn(now, was)])].sort();
}

// The paths to which two previews do the same, and whose content has changed in between.
export function rewrittenBetween(earlier, later) {
  const key = ({ change, path, old_path }) => JSON.stringify([change, path, old_path]);
  const tags = new Map(earlier.changes.map((each) => [key(each), each.tag]));
  return later.changes.filter((each) => (tags.get(key(each)) ?? each.tag) !== each.tag).map((each) => each.path);
}
