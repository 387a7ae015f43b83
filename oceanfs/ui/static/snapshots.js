// The named states, newest first.

import { askThen, guardedButton } from "./dialog.js";
import { add, h, put } from "./dom.js";
import { asWhen, empty, field, form, pager, toast, whenChoices } from "./parts.js";
import { link, refresh } from "./route.js";
import { ask } from "./server.js";
import { moment, name, number, sentence } from "./text.js";

const PAGE_SNAPSHOTS = 200;

export async function snapshotsView(page) {
  const snapshots = (await page.ask("snapshots")).reverse(),
    refusal = !page.overview.may_write && "This device may only read.",
    body = h("tbody");
  function next() {
    const shown = snapshots.slice(body.rows.length, body.rows.length + PAGE_SNAPSHOTS);
    add(
      body,
      shown.map((each) => row(each, refusal)),
    );
    const note = `${number(body.rows.length)} of ${number(snapshots.length)}`;
    return { found: shown.length, more: body.rows.length < snapshots.length, note };
  }
  return [
    h("h1", {}, "Snapshots"),
    h(
      "div.card.travel",
      {},
      h("span.muted", {}, "A snapshot gives a state of the whole volume a name, and keeps it until you delete it."),
      creation(snapshots, refusal),
    ),
    h(
      "section.card.flush",
      {},
      h("table.snapshots", {}, body),
      await pager("Show earlier", next, empty("There are no snapshots.")),
    ),
  ];
}

function creation(snapshots, refusal) {
  const failure = h("p.banner.bad", { role: "alert", hidden: true }),
    button = h("button.primary", { disabled: Boolean(refusal), title: refusal || null }, "Make a snapshot");
  async function create(values) {
    button.disabled = true;
    try {
      const made = await ask("create_snapshot", { name: values.name.trim(), when: asWhen(values.when, snapshots) });
      toast("Made the snapshot ", name(made.name), ".");
      refresh();
    } catch (error) {
      put(failure, sentence(error.message));
      failure.hidden = button.disabled = false;
    }
  }
  return [
    form(
      create,
      field("Name", { name: "name", required: true, placeholder: "before-upgrade" }),
      field("As at", { name: "when", placeholder: "now", list: "whens" }),
      button,
      whenChoices([]),
    ),
    failure,
  ];
}

function row(snapshot, refusal) {
  async function work() {
    await ask("delete_snapshot", { name: snapshot.name });
    toast("Deleted the snapshot ", name(snapshot.name), ".");
    refresh();
  }
  const confirm = () =>
    askThen(
      ["Delete the snapshot ", name(snapshot.name), "?"],
      h("p", {}, "It goes on every device. Your files stay as they are, and what only this snapshot holds is lost."),
      "Delete",
      work,
    );
  return h(
    "tr",
    {},
    h("th", { scope: "row" }, h("a", { href: link("files", { at: snapshot.name }) }, name(snapshot.name))),
    h("td.muted", {}, moment(new Date(snapshot.time))),
    h(
      "td",
      {},
      h(
        "div.row",
        {},
        h("a.button", { href: link("compare", { old: snapshot.name }) }, "Compare with now"),
        guardedButton("Delete…", refusal, confirm),
      ),
    ),
  );
}
