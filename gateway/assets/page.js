// The script of the status page. It polls the reports under `/ui`, and draws them.
// Names and contents come from users, so they enter the page only as text nodes and attribute values.

const POLL_MS = 1000;
const FETCH_TIMEOUT_MS = 15000;
const SHARE_WINDOW_MS = 60000;

/** @typedef {Node | string} Content */
/** @typedef {{data?: any, error?: string, denied?: boolean, offline?: boolean}} Report */
/** @typedef {{at: number, calls: number, keep_alives: number}} Sample */

/** @type {Record<string, Report>} */
const reports = { cell: {}, traffic: {}, sessions: {}, locks: {}, node: {} };
/** The last minute's counts of each partition and proxy. @type {Map<string, Sample[]>} */
let samples = new Map();
let lastAnswer = "";

/** @param {string} tag @param {string} className @param {...Content} children */
function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

/** @param {string} text */
const code = (text) => element("code", "", text);
/** @param {string} value */
const text = (value) => element("code", "text", value);
/** @param {string} words */
const dim = (words) => element("span", "dim", words);
/** @param {string} tone @param {string} words */
const badge = (tone, words) => element("span", `badge ${tone}`, words);
/** @param {string} tone @param {...Content} content */
const note = (tone, ...content) => element("p", tone, ...content);
/** @param {...Content} content */
const span = (...content) => element("span", "", ...content);
/** @param {number | null | undefined} value */
const count = (value) => value?.toLocaleString("en") ?? "–";
/** @param {number | null} value */
const seconds = (value) => (value === null ? "–" : `${Math.ceil(value)}\u00a0s`);
/** @param {number} bytes */
const size = (bytes) => (bytes < 1024 ? `${bytes}\u00a0B` : `${(bytes / 1024).toFixed(1)}\u00a0KiB`);

/** @param {string} path @param {string} label @param {string} [after] */
function link(path, label, after) {
  const made = element("a", "", text(label));
  const page = after ? `&after=${encodeURIComponent(after)}` : "";
  made.setAttribute("href", `#path=${encodeURIComponent(path)}${page}`);
  return made;
}

/** @param {string[]} headings @param {Content[][]} rows @param {string} ifEmpty @param {number} total */
function table(headings, rows, ifEmpty, total = rows.length) {
  if (rows.length === 0) return [note("dim", ifEmpty)];
  /** @param {string} tag @param {Content[]} cells */
  const row = (tag, cells) => element("tr", "", ...cells.map((cell) => element(tag, "", cell)));
  const body = element("tbody", "", ...rows.map((cells) => row("td", cells)));
  const rest = total > rows.length ? [note("dim", `And ${count(total - rows.length)} more.`)] : [];
  return [element("table", "", element("thead", "", row("th", headings)), body), ...rest];
}

/** Makes the children of `parent` equal to `wanted`. It replaces only the nodes that differ, so that
 * a selection, the focus and a click survive an update.
 * @param {Node} parent @param {Node[]} wanted */
function patch(parent, wanted) {
  wanted.forEach((next, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.appendChild(next);
    else if (old.cloneNode().isEqualNode(next.cloneNode())) patch(old, [...next.childNodes]);
    else old.replaceWith(next);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild?.remove();
}

/** @param {string} id @param {...Content} content */
function show(id, ...content) {
  const target = document.getElementById(id);
  if (target) patch(target, [...span(...content).childNodes]);
}

/** @param {string} id @param {Report} report @param {(data: any) => Content[]} draw */
function section(id, { data, error, denied }, draw) {
  if (denied) show(id, note("dim", "This needs an admin, and the gateway is not one."));
  else if (error) show(id, note("bad", error));
  else if (!data) show(id, note("dim", "Loading…"));
  else show(id, ...draw(data));
}

/** @param {{gaps: string[]}} report */
const gaps = (report) => report.gaps.map((gap) => note("warn", `Incomplete: ${gap}`));

/** @param {any} traffic */
function addSamples(traffic) {
  const at = performance.now();
  const sources = Object.entries({ ...traffic.partitions, ...traffic.proxies }).filter(([, counts]) => counts);
  samples = new Map(
    sources.map(([source, counts]) => {
      // A new master or a restarted proxy counts from zero again, so samples with higher counts are dropped.
      const kept = (samples.get(source) ?? []).filter(
        (old) => at - old.at < SHARE_WINDOW_MS && old.calls <= counts.calls && old.keep_alives <= counts.keep_alives,
      );
      return [source, [...kept, { at, ...counts }]];
    }),
  );
}

/** Formats the share of these partitions' or proxies' calls that were KeepAlives.
 * @param {string[]} sources */
function share(sources) {
  let calls = 0;
  let keepAlives = 0;
  for (const history of sources.map((source) => samples.get(source) ?? [])) {
    const first = history[0];
    const last = history.at(-1);
    if (!first || !last) continue;
    // A short history holds too few renewals, so at first the totals since the source started are used.
    const base = last.at - first.at > SHARE_WINDOW_MS / 4 ? first : { calls: 0, keep_alives: 0 };
    calls += last.calls - base.calls;
    keepAlives += last.keep_alives - base.keep_alives;
  }
  return calls > 0 ? `${Math.round((100 * keepAlives) / calls)}%` : "–";
}

/** @param {{id: string, host: string, pid: number, principal: string | null}} session */
function sessionName({ id, host, pid, principal }) {
  const name = (principal ? `${principal}@` : "") + (host || id.slice(0, 8));
  const made = span(text(name), dim(pid ? ` pid\u00a0${pid}` : ""));
  made.title = id;
  return made;
}

/** @param {any[]} sessions @param {number} total */
function sessionList(sessions, total) {
  const more = total > sessions.length ? [dim(`and ${count(total - sessions.length)} more`)] : [];
  return total ? element("div", "", ...sessions.map((one) => element("div", "", sessionName(one))), ...more) : dim("–");
}

/** @param {any} replica */
function replicaBadge({ address, up, caught_up, lag }) {
  const behind = lag ? `${count(lag)} behind` : "out of touch";
  const made = !up ? badge("bad", "down") : caught_up ? badge("good", "ok") : badge("warn", behind);
  made.title = address;
  return made;
}

/** @param {any} cell */
function drawPartitions({ partitions }) {
  const rows = partitions.map((/** @type {any} */ partition) => [
    String(partition.id),
    partition.master ? code(partition.master) : badge("bad", "no master"),
    String(partition.epoch),
    span(...partition.replicas.map(replicaBadge)),
    element("span", partition.failures_tolerated ? "" : "warn", String(partition.failures_tolerated)),
    share([String(partition.id)]),
  ]);
  return table(["#", "Master", "Epoch", "Replicas", "Can lose", "KeepAlives"], rows, "");
}

/** @param {any} cell */
function drawServers({ servers, partitions }) {
  const rows = servers.map((/** @type {any} */ { address, up, version, problem }) => {
    const led = partitions.filter((/** @type {any} */ partition) => partition.master === address);
    const state = up ? badge("good", "up") : span(badge("bad", "down"), dim(problem ?? ""));
    return [code(address), state, led.map((/** @type {any} */ { id }) => id).join(", ") || "–", version ?? "–"];
  });
  return table(["Address", "State", "Master of", "Version"], rows, "");
}

/** @param {any} traffic */
function drawProxies(traffic) {
  const carried = reports.sessions?.data?.by_proxy;
  const rows = Object.entries(traffic.proxies).map(([address, counts]) => [
    code(address),
    counts ? badge("good", "up") : badge("bad", "silent"),
    count(counts && carried && (carried[address] ?? 0)),
    share([address]),
  ]);
  return [...table(["Address", "State", "Sessions", "KeepAlives"], rows, "No proxy is running."), ...gaps(traffic)];
}

/** @param {any} report */
function drawSessions(report) {
  const rows = report.sessions.map((/** @type {any} */ session) => [
    code(session.id.slice(0, 8)),
    sessionName(session),
    session.proxy ? code(session.proxy) : dim("direct"),
    count(session.handles),
    seconds(session.lease_left),
  ]);
  const headings = ["Id", "Client", "Proxy", "Handles", "Lease"];
  return [...table(headings, rows, "Nobody is connected.", report.total), ...gaps(report)];
}

/** @param {any} report */
function drawLocks(report) {
  const rows = report.locks.map((/** @type {any} */ lock) => [
    link(lock.path, lock.path),
    span(
      lock.mode ? badge("good", lock.mode) : "",
      lock.lock_delay_left ? badge("warn", `lock-delay ${seconds(lock.lock_delay_left)}`) : "",
    ),
    sessionList(lock.holders, lock.holding),
    sessionList(lock.waiters, lock.waiting),
    String(lock.generation),
  ]);
  const headings = ["Path", "State", "Holders", "Waiters", "Generation"];
  return [...table(headings, rows, "No lock is in use.", report.total), ...gaps(report)];
}

/** @param {any} report */
function drawDelays(report) {
  const rows = report.delays.map((/** @type {any} */ delay) => [
    link(delay.path, delay.path),
    span(delay.is_proxy ? badge("dim", "proxy") : "", sessionName(delay)),
    delay.proxy ? code(delay.proxy) : dim("direct"),
    seconds(delay.left),
  ]);
  return table(["Path", "Waiting for", "Proxy", "At most"], rows, "No write is held up.", report.total_delays);
}

/** @param {any} node */
function marks({ ephemeral, lock, leader, leader_gone }) {
  const held = lock ? badge("good", leader ? "leader" : `${lock} lock`) : "";
  return span(ephemeral ? badge("dim", "ephemeral") : "", leader_gone ? badge("warn", "leader gone") : "", held);
}

/** Says when a node was last changed, and by whom. @param {any} node */
function lastChange({ changed_at, changed_by }) {
  return [changed_at, changed_by && `by ${changed_by}`].filter(Boolean).join(" ");
}

/** @param {any} node */
function drawNode(node) {
  const trail = [span(link(node.root, node.root))];
  let above = node.root === "/" ? "" : node.root;
  for (const name of node.path.slice(above.length).split("/").filter(Boolean)) {
    above += `/${name}`;
    trail.push(span(dim(" › "), link(above, name)));
  }
  if (node.error) return [note("", ...trail), note("bad", node.error)];
  const heading = note("", ...trail, " ", marks(node));
  const names = Object.entries(node.acl).filter(([, name]) => name);
  const acl = names.map(([right, name]) => ` · ${right}: ${name}`).join("");
  if (node.kind === "file") {
    const changed = lastChange(node) && ` · changed ${lastChange(node)}`;
    const generation = `generation ${node.content_generation}${changed}`;
    const facts = `${size(node.size)} · ${generation} · partition ${node.partition}${acl}`;
    const contents = node.text === null ? note("dim", "It is not text.") : element("pre", "", node.text);
    return [heading, note("dim", facts), contents, node.cut ? note("dim", "This is only its start.") : ""];
  }
  const rows = node.children.map((/** @type {any} */ child) => {
    const isFile = child.kind === "file";
    const unshown = child.denied ? "may not be read" : isFile ? "not text" : "";
    const value = child.text === null ? dim(unshown) : text(child.text + (child.cut ? "…" : ""));
    const name = link(`${above}/${child.name}`, child.name + (isFile ? "" : "/"));
    return [name, value, marks(child), isFile ? size(child.size) : "", dim(lastChange(child))];
  });
  const more = node.next ? note("", link(node.path, "Next page", node.next)) : "";
  return [heading, ...table(["Name", "Value", "", "Size", "Changed"], rows, "It is empty."), more];
}

/** @param {any[] | undefined} all @param {(one: any) => unknown} isHealthy */
function ratio(all, isHealthy) {
  if (!all) return "–";
  const healthy = all.filter(isHealthy).length;
  return element("span", healthy < all.length ? "bad" : "", `${healthy} of ${all.length}`);
}

/** Sums up the cell's report in a few words, with the tone of their badge. @param {Report} cell */
function summarise(cell) {
  if (cell.offline) return { tone: "bad", health: "the gateway does not answer" };
  if (cell.denied) return { tone: "dim", health: "health needs an admin" };
  if (cell.error || cell.data?.available === false) return { tone: "bad", health: "unavailable" };
  if (!cell.data) return { tone: "dim", health: "connecting" };
  return cell.data.healthy ? { tone: "good", health: "healthy" } : { tone: "warn", health: "degraded" };
}

function draw() {
  const { cell = {}, traffic = {}, sessions = {}, locks = {}, node = {} } = reports;
  const { tone, health } = summarise(cell);
  document.title = `${cell.data?.name ?? "Rimlock"}: ${health}`;
  document.body.classList.toggle("offline", Boolean(cell.offline));
  show("name", cell.data ? `cell ${cell.data.name}` : "");
  show("health", badge(tone, health));
  show("updated", lastAnswer && `updated ${lastAnswer}`);
  show("servers-up", ratio(cell.data?.servers, (server) => server.up));
  show("masters-up", ratio(cell.data?.partitions, (partition) => partition.master));
  show("session-count", count(sessions.data?.total));
  show("lock-count", count(locks.data?.total));
  show("delay-count", element("span", locks.data?.total_delays ? "warn" : "", count(locks.data?.total_delays)));
  show("share", share(Object.keys(traffic.data?.partitions ?? {})));
  section("partitions", cell, drawPartitions);
  section("servers", cell, drawServers);
  section("proxies", traffic, drawProxies);
  section("sessions", sessions, drawSessions);
  section("locks", locks, drawLocks);
  section("delays", locks, drawDelays);
  section("browser", node, drawNode);
}

/** @param {string} name */
async function refresh(name) {
  const query = () => (name === "node" ? `?${location.hash.slice(1)}` : "");
  const asked = query();
  /** @type {Report} */
  let report;
  try {
    const response = await fetch(`ui/${name}${asked}`, { signal: AbortSignal.timeout(FETCH_TIMEOUT_MS) });
    const body = await response.json();
    report = response.ok ? { data: body } : { error: body.error, denied: response.status === 403 };
    lastAnswer = new Date().toLocaleTimeString();
  } catch {
    report = { error: "The gateway does not answer.", offline: true };
  }
  // The viewer may have opened another node while this request was under way.
  if (asked !== query()) return;
  reports[name] = report;
  if (name === "traffic" && report.data) addSamples(report.data);
  draw();
}

/** Refreshes one report for ever. Each report has its own loop, so that a slow one holds up no other.
 * @param {string} name */
async function poll(name) {
  try {
    if (!document.hidden || name === "cell") await refresh(name);
  } finally {
    setTimeout(() => poll(name), POLL_MS);
  }
}

addEventListener("hashchange", () => refresh("node"));
draw();
Object.keys(reports).forEach(poll);
