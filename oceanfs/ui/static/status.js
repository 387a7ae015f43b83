// Is my work safe, and who holds it.

import { devices } from "./devices.js";
import { h, icon } from "./dom.js";
import { nesting } from "./nesting.js";
import { remedyButtons } from "./remedies.js";
import { link } from "./route.js";
import { guestsCard } from "./sharing.js";
import { counted, name, sentence, size } from "./text.js";
import { uncommitted } from "./uncommitted.js";

export function verdictView({ level, title, detail, advice }, buttons = null) {
  const words = sentence(advice ? `${detail} ${advice}` : detail);
  return h(`section.verdict.${level}`, {}, icon(level), h("div", {}, h("h1", {}, title), h("p", {}, words), buttons));
}

export async function statusView(report) {
  const { overview, verdict, remedies, findings, warnings } = report,
    { status } = overview,
    buttons = (chosen) => remedyButtons(chosen, report);
  const finding = (each) =>
    h(
      "li.card.finding",
      {},
      icon(each.level),
      h("div", {}, h("strong", {}, each.title), h("p", {}, sentence(each.detail)), buttons(each.remedies)),
    );
  return [
    verdictView(verdict, buttons(remedies)),
    status.conflicts > 0 &&
      h(
        "p.banner.caution",
        {},
        h("a", { href: link("conflicts") }, `${counted(status.conflicts, "conflict")} to look at`),
        ". Both sides were kept.",
      ),
    h("ul.findings", {}, findings.map(finding)),
    await uncommitted(status),
    warnings.length > 0 && [
      h("h2", {}, "Warnings"),
      h(
        "ul.card.warnings",
        {},
        warnings.map((each) => h("li", {}, h("span", {}, sentence(each.text)), buttons(each.remedies))),
      ),
    ],
    nesting.above.length > 0 && [h("h2", {}, "Guests"), guestsCard(status)],
    h("h2", {}, "Devices"),
    devices(overview),
    h("h2", {}, "This device"),
    h(
      "dl.card",
      {},
      facts(status).map(([term, value]) => [h("dt", {}, term), h("dd", {}, value)]),
    ),
  ];
}

function facts(status) {
  const cache =
    status.lazy && status.cache_size_bytes != null && Math.min(status.cached_bytes, status.cache_size_bytes);
  return [
    ["Name", [name(status.device), ` (${status.role})`]],
    status.role === "storage"
      ? ["Files", "It has no key, so it stores them and cannot read them."]
      : ["Folder", status.mountpoint == null ? "Not mounted" : name(status.mountpoint)],
    cache !== false && ["Cache", `Up to ${size(cache)} of ${size(status.cache_size_bytes)}`],
    status.listening != null && ["Listens on", status.listening],
    ["Volume", h("code", {}, status.volume.slice(0, 16))],
  ].filter(Boolean);
}
