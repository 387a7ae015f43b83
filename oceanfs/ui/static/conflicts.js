// Where changes clashed and both were kept.

import { resolveButton } from "./actions.js";
import { add, h } from "./dom.js";
import { downloadLink, empty, pager, problem } from "./parts.js";
import { link } from "./route.js";
import { sideBySide } from "./sides.js";
import { name, number, pathName } from "./text.js";

const PAGE_CONFLICTS = 50;

export async function conflictsView(page) {
  // Accepting a kept file would also discard its copies, so that waits until they are resolved.
  const all = await page.ask("conflicts");
  const copied = new Set(all.filter((each) => each.copy != null).map((each) => each.path));
  const conflicts = all.filter((each) => each.copy != null || !copied.has(each.path));
  const list = h("div");
  const next = async () => {
    const start = list.childElementCount,
      some = conflicts.slice(start, start + PAGE_CONFLICTS);
    add(list, await Promise.all(some.map((conflict, at) => item(page, conflict, start + at === 0))));
    return {
      found: some.length,
      more: list.childElementCount < conflicts.length,
      note: `${number(list.childElementCount)} of ${number(conflicts.length)}`,
    };
  };
  return [
    h("h1", {}, "Conflicts"),
    conflicts.length > 0 &&
      h(
        "p.muted",
        {},
        "Two devices changed the same thing, and both sides were kept. Choose one, or combine them in your editor and delete the copy.",
      ),
    !page.overview.may_write &&
      conflicts.length > 0 &&
      h("p.banner.caution", {}, "This device may only read, so resolve these on a writer."),
    list,
    await pager("Show more", next, empty("There are no conflicts.")),
  ];
}

function kindOf(conflict) {
  if (conflict.copy != null) return [["the copy is from ", name(conflict.device)], sides];
  if (conflict.summary != null) return ["a git repository was used on two devices", repository];
  if (conflict.other_path != null) return ["renamed on two devices", renamed];
  return [conflict.ignored ? "moved to an ignored path" : "changed on one device, deleted on another", kept];
}

// Only what is opened is read, which on a lazy device means fetched.
async function item(page, conflict, isOpen) {
  const [about, body] = kindOf(conflict);
  const details = h(
    "details.conflict",
    { open: isOpen },
    h("summary", {}, h("strong", {}, pathName(conflict.path)), h("span.muted", {}, " · ", about)),
  );
  const load = async () => add(details, await body(page, conflict).catch(problem));
  if (isOpen) await load();
  else details.addEventListener("toggle", load, { once: true });
  return details;
}

async function sides(page, conflict) {
  const found = await page.ask("compare", {
    left: { path: conflict.path, when: null },
    right: { path: conflict.copy, when: null },
  });
  const title = (path, ...words) => h("a", { href: link("files", { path }) }, words);
  return [
    conflict.incomplete &&
      h("p.banner.bad", {}, "The copy is incomplete: it reads as zeros wherever its device held nothing of the file."),
    sideBySide(found, [
      {
        title: title(conflict.path, "Original"),
        action: found.sides[0].sight.entry && resolveButton(page, conflict, false, "Keep the original"),
      },
      {
        title: title(conflict.copy, "Copy from ", name(conflict.device)),
        action: resolveButton(page, conflict, true, "Keep the copy"),
      },
    ]),
  ];
}

async function repository(page, conflict) {
  return h(
    "section.card",
    {},
    h("p", {}, "In this repository, ", name(conflict.summary), ". To settle it, run this there:"),
    h("p", {}, h("code", {}, name(conflict.command))),
    h("div.row", {}, resolveButton(page, conflict, false, "Leave it as it is")),
  );
}

async function renamed(page, conflict) {
  return h(
    "section.card",
    {},
    h("p", {}, "The name that ", name(conflict.device), " gave it was ", pathName(conflict.other_path), "."),
    h("div.row", {}, resolveButton(page, conflict, false, "Keep this name")),
  );
}

async function kept(page, conflict) {
  const { download } = await page.ask("look", { path: conflict.path, when: null, prefix: "", after: null });
  return h(
    "section.card",
    {},
    h(
      "p",
      {},
      conflict.ignored
        ? "One device moved this to a path that it ignores, so it was kept for the others."
        : "One device deleted this or its directory while another changed it, so it was kept.",
      " If it should go, delete it from the folder.",
    ),
    h(
      "div.row",
      {},
      h("a.button", { href: link("files", { path: conflict.path }) }, "Look at it"),
      downloadLink(download),
      resolveButton(page, conflict, false, "Keep it"),
    ),
  );
}
