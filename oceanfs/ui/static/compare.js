// Two states: the paths that differ, or one file side by side.

import { restoreButton } from "./actions.js";
import { add, h } from "./dom.js";
import { FileHistory } from "./file_history.js";
import { asWhen, changeRow, crumbs, empty, field, form, pager, problem, whenChoices } from "./parts.js";
import { go, link } from "./route.js";
import { sideBySide } from "./sides.js";
import { counted, pathName, whenName } from "./text.js";

export async function compareView(page, { path = "", was = null, old = null, new: now = null }) {
  const snapshots = await page.ask("snapshots").catch(() => []);
  const choose = (typed) =>
    go("compare", { path, was, old: asWhen(typed.old, snapshots), new: asWhen(typed.new, snapshots) });
  return [
    crumbs(path, (above) => link("compare", { path: above, old, new: now })),
    h(
      "div.card.travel",
      {},
      form(
        choose,
        field("Compare", {
          name: "old",
          value: old,
          placeholder: "version, date or snapshot",
          list: "whens",
          required: true,
        }),
        field("with", { name: "new", value: now, placeholder: "now", list: "whens" }),
        h("button", {}, "Go"),
        whenChoices(snapshots),
        h("span.grow"),
        h("a.button", { href: link("timeline", { path }) }, "History"),
      ),
    ),
    old != null && (await comparison(page, { path: was ?? path, when: old }, { path, when: now }).catch(problem)),
  ];
}

// A side that lacks the path is given the name that the other side's file had then, if it had one.
async function compared(page, places) {
  const ask = ([left, right]) => page.ask("compare", { left, right }),
    found = await ask(places),
    lacking = found.sides.findIndex((side) => !side.sight.entry),
    other = places[1 - lacking];
  if (lacking < 0 || !found.sides[1 - lacking].sight.entry) return { found, places };
  const { when } = places[lacking],
    history = await FileHistory.around(page, other, when, found.sides[lacking].sight),
    path = when == null ? history.pathNow : history.current?.path;
  if (path == null || path === places[lacking].path) return { found, places };
  const renamed = places.with(lacking, { path, when });
  return { found: await ask(renamed), places: renamed };
}

async function comparison(page, ...asked) {
  const { found, places } = await compared(page, asked),
    [left, right] = places;
  const heads = places.map(({ path, when }, at) => {
    const { sight, when: fixed } = found.sides[at],
      label = whenName(when).replace(/^(now$|version )/, (word) => word[0].toUpperCase() + word.slice(1));
    return {
      title: [
        h("a", { href: link("files", { path, at: when }) }, label),
        left.path !== right.path && [" · ", pathName(path)],
      ],
      action: when != null && sight.entry && restoreButton(page, sight.entry, fixed),
    };
  });
  const hasDirectory = found.sides.some((side) => side.sight.entry?.kind === "directory");
  return sideBySide(found, heads, hasDirectory && (await changes(page, left.when, right.when, right.path)));
}

async function changes(page, old, now, path) {
  const list = h("ul.changes");
  let cursor = null;
  const next = async () => {
    const found = await page.ask("diff", { old, new: now, path, cursor });
    add(
      list,
      found.changes.map((change) => changeRow(change, old, now)),
    );
    cursor = found.cursor;
    return {
      found: found.changes.length,
      more: cursor != null,
      note: `${counted(list.childElementCount, "change")} so far`,
    };
  };
  return h("div.inset", {}, list, await pager("Show more", next, empty("Nothing here differs.")));
}
