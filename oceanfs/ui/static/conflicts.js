// Where changes clashed and both were kept, and below them what was merged unasked.

import { resolveButton } from "./actions.js";
import { add, h, put } from "./dom.js";
import { mergesView } from "./merges.js";
import { downloadLink, empty, pager, problem } from "./parts.js";
import { link } from "./route.js";
import { sideBySide } from "./sides.js";
import { amount, baseName, moment, name, number, pathName } from "./text.js";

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
    await mergesView(page).catch(problem),
  ];
}

function summaryOf(conflict) {
  if (conflict.copy != null) return ["the copy is from ", name(conflict.device)];
  if (conflict.summary != null) return "a git repository was used on two devices";
  if (conflict.other_path != null) return "renamed on two devices";
  return conflict.ignored ? "moved to an ignored path" : "changed on one device, deleted on another";
}

// Only what is opened is read, which on a lazy device means fetched.
async function item(page, conflict, isOpen) {
  const body = h("div");
  const details = h(
    "details.conflict",
    { open: isOpen },
    h("summary", {}, h("strong", {}, pathName(conflict.path)), h("span.muted", {}, " · ", summaryOf(conflict))),
    body,
  );
  const load = async (notice = null) => {
    const drawn = await choice(page, conflict, (paths) => load(changedNotice(paths))).catch(problem);
    put(body, notice, drawn);
  };
  if (isOpen) await load();
  else details.addEventListener("toggle", () => load(), { once: true });
  return details;
}

const changedNotice = (paths) =>
  h(
    "p.banner.caution",
    { role: "alert" },
    "Nothing was done, since ",
    pathName(paths[0]),
    paths.length > 1 ? ` and ${number(paths.length - 1)} more have` : " has",
    " changed meanwhile. Here are both sides as they are now.",
  );

// The previews are made before the contents are read, so a choice can never remove more than was shown.
async function choice(page, conflict, refused) {
  const own = conflict.copy ?? (conflict.path === "." ? "" : conflict.path);
  const found = await page.ask("conflict", { path: own });
  if (found == null) return empty("This conflict has been settled meanwhile.");
  const { sides, previews } = found;
  const button = (keep, label) =>
    previews[keep] &&
    resolveButton(page, { name: own, path: conflict.path, keep, label, preview: previews[keep], refused });
  if (conflict.summary != null) return repository(conflict, sides, button("original", "Leave it as it is"));
  const heads = sides.map((side) => ({
    title: titleOf(side, conflict),
    action: button(side.keep, labelOf(side, sides, conflict)),
  }));
  const both = button("both", "Keep both");
  return [
    conflict.incomplete &&
      h("p.banner.bad", {}, "The copy is incomplete: it reads as zeros wherever its device held nothing of the file."),
    sides.every((side) => side.act === "changed") ? await files(page, sides, heads) : await acts(page, sides, heads),
    both && h("div.row.both", {}, h("span.muted.grow", {}, "Or leave the two as they are."), both),
  ];
}

function titleOf({ keep, act, path, device }, conflict) {
  const who = device == null ? "a device" : name(device);
  if (act === "deleted") return ["Deleted on ", who];
  if (act === "ignored") return ["Moved to an ignored path on ", who];
  if (act === "renamed") return ["Renamed on ", who];
  const words = conflict.copy == null ? "Changed on " : keep === "copy" ? "Copy from " : "Original from ";
  const isMoved = keep === "original" && path !== conflict.path;
  return h("a", { href: link("files", { path }) }, words, who, isMoved && [", now ", pathName(path)]);
}

function labelOf({ keep, act }, [first], conflict) {
  if (act === "renamed") return "Keep this name";
  if (keep === "deletion") return "Delete it";
  if (conflict.copy == null) return "Keep it";
  const isMoved = first.path != null && first.path !== conflict.path;
  return keep === "copy" && isMoved ? ["Keep both, with this as ", name(baseName(conflict.path))] : `Keep the ${keep}`;
}

async function files(page, sides, heads) {
  const [left, right] = sides.map(({ path }) => ({ path, when: null }));
  return sideBySide(await page.ask("compare", { left, right }), heads);
}

// For sides that are not two files. A deletion or a rename is dated by when it committed.
async function acts(page, sides, heads) {
  const column = async ({ act, path, time }, at) => {
    const seen = act === "changed" && (await page.ask("look", { path, when: null }));
    const facts = [
      seen && seen.sight.entry && amount(seen.sight.entry),
      act === "renamed" && ["To ", pathName(path)],
      time != null && `${seen ? "" : "by "}${moment(new Date(time))}`,
    ].filter(Boolean);
    return h(
      "div.side",
      {},
      h("h3", {}, heads[at].title),
      h(
        "p.muted",
        {},
        facts.map((fact, place) => [place > 0 && " · ", fact]),
      ),
      h(
        "div.row",
        {},
        seen && downloadLink(seen.download),
        heads[at].action || h("span.muted", {}, "That name is taken now, or its directory is gone."),
      ),
    );
  };
  return h("section.card.flush", {}, h("div.sides", {}, await Promise.all(sides.map(column))));
}

function repository(conflict, sides, button) {
  const column = ({ path, device, time }) =>
    h(
      "div.side",
      {},
      h("h3", {}, "Committed on ", device == null ? "a device" : name(device)),
      h("p.muted", {}, h("code", {}, name(path)), time != null && ` · ${moment(new Date(time))}`),
    );
  return h(
    "section.card",
    {},
    sides.length > 0 && h("div.sides", {}, sides.map(column)),
    h("p", {}, "In this repository, ", name(conflict.summary), ". To settle it, run this there:"),
    h("p", {}, h("code", {}, name(conflict.command))),
    h("div.row", {}, button),
  );
}
