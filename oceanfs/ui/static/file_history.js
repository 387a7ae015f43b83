// One file's own versions, newest first, as far back as they have been asked for.

export class FileHistory {
  rows = [];
  pathNow = null;
  // The row that was in force in the state being shown. Null if the file did not exist then.
  current = null;
  // The nearest states on either side of that one.
  earlier = null;
  later = null;
  hasMore = true;
  #ask;
  #next = null;

  constructor(page, { path, when }) {
    this.#ask = (version) => page.ask("file_versions", { path, when, version });
  }

  // Loads the versions of the file at `place`, as far as the one before the state that `at` and `sight` describe.
  static async around(page, place, at, sight) {
    const history = new FileHistory(page, place),
      isReached = (row) =>
        at == null ||
        (sight.version == null
          ? Date.parse(row.time) <= Number(sight.time_ns) / 1e6 + 1
          : row.version != null && row.version <= sight.version);
    do await history.loadMore();
    while (history.hasMore && history.states.filter(isReached).length < 2);
    const reached = history.rows.filter(isReached),
      row = reached.find((each) => each.path === sight.entry?.path) ?? reached[0];
    history.current = row?.tag != null && (at != null || row.tag === sight.entry?.tag) ? row : null;
    const { states, current } = history,
      first = current ? states.indexOf(current) : states.filter((each) => !isReached(each)).length;
    [history.later, history.earlier] = [states[first - 1] ?? null, states[first + (current ? 1 : 0)] ?? null];
    return history;
  }

  async loadMore() {
    const { path_now, versions, next_version } = await this.#ask(this.#next);
    this.rows.push(...versions);
    [this.pathNow, this.#next, this.hasMore] = [path_now, next_version, next_version != null];
  }

  // The rows in which the file exists.
  get states() {
    return this.rows.filter((row) => row.tag != null);
  }
}
