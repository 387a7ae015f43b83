// Two files side by side, for versions and for conflicts.

import { h } from "./dom.js";
import { downloadLink, empty } from "./parts.js";
import { isPicture, picture } from "./pictures.js";
import { amount, content, counted, fromNs, moment, name } from "./text.js";

const OUTCOMES = {
  same: "Both have the same content.",
  large: "Files over 1 MiB are not compared here. Download them to compare them.",
  binary: "They differ, and are not text. Download them to compare them.",
  "not files": "These are not two ordinary files, so there are no lines to compare.",
};

// Each head is {title, action}. `instead` takes the place of the lines.
export function sideBySide({ sides, outcome, rows, is_cut }, heads, instead = null) {
  const head = ({ sight: { entry }, download }, at) =>
    h(
      "div.side",
      {},
      h("h3", {}, heads[at].title),
      h(
        "p.muted",
        {},
        entry
          ? [amount(entry), entry.target != null && [" to ", name(entry.target)], ` · ${moment(fromNs(entry.mtime))}`]
          : "Nothing has this path.",
      ),
      h(
        "div.row",
        {},
        downloadLink(download, entry?.kind === "directory" ? "Download as tar" : "Download"),
        heads[at].action,
      ),
    );
  return h(
    "section.card.flush",
    {},
    h("div.sides", {}, sides.map(head)),
    instead || (outcome === "text" ? lines(rows, sides) : pictures(sides, outcome)),
    is_cut && empty("There are more differences than fit here. Download both to see them all."),
  );
}

function pictures(sides, outcome) {
  const words = empty(OUTCOMES[outcome]);
  if (!sides.some(({ sight }) => isPicture(sight.entry))) return words;
  const side = ({ sight: { entry }, download }) => h("div.side", {}, isPicture(entry) && picture(entry, download));
  return [h("div.sides", {}, sides.map(side)), outcome === "same" && words];
}

function lines(rows, sides) {
  const areBothHere = sides.every((side) => side.sight.entry);
  const row = ({ left, right, differs, skipped }) =>
    skipped
      ? h("tr.skipped", {}, h("td", { colspan: 4 }, counted(skipped, "equal line")))
      : h("tr", {}, cells(left, right, differs && "old"), cells(right, left, differs && "new"));
  return [
    !rows.some((each) => each.differs) &&
      empty(areBothHere ? "They have the same text, in different encodings." : "The file is empty."),
    h(
      "table.text.pair",
      {},
      h(
        "colgroup",
        {},
        [0, 1].map(() => [h("col.line"), h("col")]),
      ),
      h("tbody", {}, rows.map(row)),
    ),
  ];
}

function cells(line, other, kind) {
  if (!line) return [h("td.line.gap"), h("td.gap")];
  const words = kind && other ? marked([...line.text], [...other.text]) : content(line.text);
  return [
    h("td", { class: `line ${kind || ""}`, "data-number": line.number }),
    h("td", { class: kind || null }, words),
  ];
}

// Marks what lies between the common start and the common end.
function marked(own, other) {
  const limit = Math.min(own.length, other.length);
  let head = 0,
    tail = 0;
  while (head < limit && own[head] === other[head]) head += 1;
  while (head + tail < limit && own.at(-1 - tail) === other.at(-1 - tail)) tail += 1;
  const part = (start, stop) => content(own.slice(start, stop).join("")),
    end = own.length - tail;
  return [part(0, head), head < end && h("mark", {}, part(head, end)), part(end)];
}
