// The text files that two devices changed, and whose changes were merged unasked.

import { unmergeButton } from "./actions.js";
import { add, h } from "./dom.js";
import { empty, problem } from "./parts.js";
import { link } from "./route.js";
import { sideBySide } from "./sides.js";
import { moment, name, pathName } from "./text.js";

export async function mergesView(page) {
  const merges = await page.ask("merges");
  if (!merges.length) return null;
  return [
    h("h2", {}, "Merged automatically"),
    h("p.muted", {}, "Two devices changed different lines of these files, and both changes are in the result."),
    merges.map((merge) => item(page, merge)),
  ];
}

const othersOf = (merge) => (merge.other_devices.length ? name(merge.other_devices.join(" and ")) : "another device");

function item(page, merge) {
  const about = [" · from ", othersOf(merge), " and ", name(merge.device), ` · ${moment(new Date(merge.time))}`];
  const details = h(
    "details.conflict.merge",
    {},
    h("summary", {}, h("strong", {}, pathName(merge.path)), h("span.muted", {}, about)),
  );
  details.addEventListener("toggle", async () => add(details, await sides(page, merge).catch(problem)), { once: true });
  return details;
}

async function sides(page, merge) {
  const { path, ours, theirs, result } = merge;
  if (result == null) return empty("It was too large for its sides to be kept.");
  const found = await page.ask("compare", { left: { path, when: ours }, right: { path, when: theirs } });
  const head = (who, when) => ({
    title: ["From ", who],
    action: h("a.button", { href: link("compare", { path, old: when, new: result }) }, "Compare with the result"),
  });
  return [
    sideBySide(found, [head(othersOf(merge), ours), head(name(merge.device), theirs)]),
    h("div.row.both", {}, h("span.muted.grow", {}, `It was merged by ${merge.how}.`), unmergeButton(page, merge)),
  ];
}
