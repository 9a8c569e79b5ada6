// Polls the JSON and redraws. All that comes from the daemon enters the page as text nodes or attribute
// values, never as markup. The rule list is searched and paged by the daemon, so its size does not matter.

const LEVELS = {
  wire: "Proved: a probe came over a real link, and was seen to leave or be stopped as the rule says.",
  pipeline: "Proved: the same, for a probe put straight into the tables.",
  counter: "The counter rose. Shows the match, not the action.",
  readback: "The switch lists the rule. Control plane only.",
  none: "Nothing seen lately, or the rule is faulty.",
};
const DELIVERED = "was found in the counters of its output port or next table";
const SOURCES = {
  found: "It was found in the switch. No controller was seen to send it, so it is never repaired.",
  remembered: "It is remembered from before a crash, and may be out of date.",
};
const FACETS = {
  port: "From ports", protocol: "Protocols", carrier: "Tag in", free_bits: "Free bits, both ways", buckets: "Select buckets",
  near_misses: "Near misses",
};
const PAGE_SIZE = 100, FAULTS_SHOWN = 50, POLL_MS = 1000, PATIENCE_MS = 8000;
const view = { status: null, heard: null, dpid: null, evidence: "", offset: 0, request: 0, graph: {}, unfolded: new Set() };

const byId = id => document.getElementById(id);
const number = value => value.toLocaleString("en");
const count = (value, one, many = one + "s") => `${number(value)} ${value === 1 ? one : many}`;
const sum = (items, of) => items.reduce((total, item) => total + of(item), 0);
const shortDpid = dpid => dpid.replace(/^0+(?=.)/, "");

function span(seconds) {
  if (seconds === null) return "–";
  if (seconds < 10) return `${seconds.toFixed(1)} s`;
  const [size, unit] = [[86400, "days"], [3600, "h"], [60, "min"], [1, "s"]].find(([size]) => seconds >= 2 * size);
  return `${Math.floor(seconds / size)} ${unit}`;
}

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat().filter(Boolean));
  return node;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS(byId("topology").namespaceURI, tag), attributes, children);
const code = text => html("code", {}, text);
const dim = text => html("span", { class: "dim" }, text);

// Changes only what differs, so that focus, scrolling and selected text survive an update.
function show(parent, ...children) {
  const wanted = children.flat().filter(Boolean).map(child => typeof child === "string" ? new Text(child) : child);
  wanted.forEach((next, at) => {
    const old = parent.childNodes[at];
    if (!old) return parent.append(next);
    if (old.isEqualNode(next)) return;
    if (old.nodeName !== next.nodeName || old instanceof Text) return old.replaceWith(next);
    for (const name of old.getAttributeNames()) if (!next.hasAttribute(name)) old.removeAttribute(name);
    for (const { name, value } of next.attributes) old.setAttribute(name, value);
    show(old, [...next.childNodes]);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function stateOf(sw) {
  if (sw.faults.length) return { tone: "bad", rank: 0, text: count(sw.faults.length, "fault") };
  if (sw.drift) return { tone: "bad", rank: 1, text: "drift" };
  if (sw.disconnected !== null) return { tone: "warn", rank: 2, text: "disconnected" };
  if (sw.unverified) return { tone: "warn", rank: 2, text: "unverified" };
  if (sw.concerns.length) return { tone: "warn", rank: 3, text: count(sw.concerns.length, "concern") };
  return { tone: "good", rank: 4, text: sw.unconfirmed ? "updating" : "ok" };
}
const limitsOf = sw => sw.abilities.findings.filter(finding => finding.limit);
const worstFirst = switches => [...switches].sort((a, b) => stateOf(a).rank - stateOf(b).rank);
const levelsIn = evidence => Object.keys(LEVELS).filter(level => evidence[level]);
const tally = evidence => levelsIn(evidence).map(level => `${number(evidence[level])} ${level}`).join(", ");
const bar = evidence => html("div", { class: "bar", role: "img", title: tally(evidence) || "no rules" },
  levelsIn(evidence).map(level => html("i", { class: level, style: `flex:${evidence[level]}` })));

function showVerdict(tone, text) {
  byId("verdict").className = tone;
  show(byId("verdict"), text);
  document.title = `${text} · flowproof`;
}

function showSummary({ switches, unverified_connections: relayed, controllers, observe_only, state_problem, version, uptime }) {
  const faulty = switches.filter(sw => sw.faults.length), drifting = switches.filter(sw => sw.drift);
  const blind = switches.filter(sw => sw.unverified), unreachable = controllers.filter(route => route.problem);
  const concerns = sum(switches, sw => sw.concerns.length), gone = switches.filter(sw => sw.disconnected !== null);
  const where = some => some.length === 1 ? `switch ${shortDpid(some[0].dpid)}` : count(some.length, "switch", "switches");
  if (faulty.length) showVerdict("bad", `${count(sum(faulty, sw => sw.faults.length), "open fault")} on ${where(faulty)}`);
  else if (drifting.length) showVerdict("bad", `Drift on ${where(drifting)}`);
  else if (unreachable.length) showVerdict("warn", "Controller unreachable");
  else if (relayed.length) showVerdict("warn", `Not verifying ${count(relayed.length, "connection")}`);
  else if (!switches.length) showVerdict("warn", "Waiting for switches");
  else if (gone.length) showVerdict("warn", `No connection to ${where(gone)}`);
  else if (blind.length) showVerdict("warn", `Not verifying ${where(blind)}`);
  else if (concerns) showVerdict("warn", `No open faults, ${count(concerns, "concern")}`);
  else showVerdict("good", "No open faults");
  show(byId("about"), `${controllers.map(route => `${route.listen} → ${route.controller}`).join(" · ")} · v${version} · up ${span(uptime)}`);

  const notice = (...text) => html("p", { class: "notice warn" }, ...text);
  show(byId("notices"),
    unreachable.map(route => notice(`The controller at ${route.controller} cannot be reached: ${route.problem}`)),
    !switches.length && !relayed.length && notice("No switch is connected. Give your switches ", code(controllers[0].listen), " as their controller."),
    state_problem && notice(`flowproof ${state_problem}`),
    observe_only && notice("Observing only: no probe is sent and no barrier is held."));

  const evidence = Object.fromEntries(Object.keys(LEVELS).map(level => [level, sum(switches, sw => sw.evidence[level])]));
  show(byId("proof"),
    html("p", {}, html("strong", {}, number(evidence.wire + evidence.pipeline)),
      ` of ${count(sum(switches, sw => sw.rules), "rule")} proved by probes `,
      dim(`on ${count(switches.length, "switch", "switches")} · ${count(sum(switches, sw => sw.probes_sent), "probe")} sent`)),
    bar(evidence),
    html("dl", { class: "legend" }, Object.entries(LEVELS).map(([level, meaning]) => html("div", {},
      html("dt", { class: `level ${level}` }, level, html("b", {}, number(evidence[level]))), html("dd", {}, meaning))),
      html("div", {}, html("dt", { class: "level delivered" }, "delivered", html("b", {}, number(sum(switches, sw => sw.delivered)))),
        html("dd", {}, `Beside any grade: the rule's traffic ${DELIVERED}.`))));
}

function showFaults({ switches }) {
  const entry = (sw, kind, subject, when, details) => html("div", { class: "fault" },
    html("span", { class: "tag bad" }, kind),
    html("p", {}, html("a", { href: `#${sw.dpid}` }, `Switch ${shortDpid(sw.dpid)}`), " ", code(subject)),
    dim(when),
    details.filter(([, text]) => text !== null).flatMap(([name, text]) => [html("span", {}, name), html("span", {}, `${text}`)]));
  const open = switches.flatMap(sw => [...sw.faults, ...sw.drift ? [sw.drift] : []].map(fault => [sw, fault]));
  byId("trouble").hidden = !open.length;
  show(byId("faults"), open.slice(0, FAULTS_SHOWN).map(([sw, fault]) => fault.kind
    ? entry(sw, fault.kind, fault.count ? fault.summary : `table=${fault.table},priority=${fault.priority}${fault.match && ","}${fault.match} actions=${fault.actions}`,
      `${fault.evidence} evidence, ${span(fault.age)} ago`,
      [["Part", fault.part], ["Expected", fault.expected], ["Seen", fault.seen], ["Other rule", fault.other], ["Group", fault.group],
        ["Meter", fault.meter]])
    : entry(sw, "drift", `in_port=${fault.in_port}`, "differs from its reference",
      [["Reference", fault.expected], ["Now", fault.seen], ["Packet", fault.packet]])),
    open.length > FAULTS_SHOWN && html("p", { class: "more" },
      `${number(open.length - FAULTS_SHOWN)} more. The “faulty” filter below lists a switch's faulty rules.`));
}

function showConcerns({ switches, unverified_connections: relayed }) {
  const link = sw => html("a", { href: `#${sw.dpid}` }, `Switch ${shortDpid(sw.dpid)}`);
  const connection = ({ dpid, peer }) => html("b", {}, "Connection", dpid && ` of switch ${shortDpid(dpid)}`, peer && ` from ${peer}`);
  const open = [...relayed.map(it => [it, connection, it]), ...switches.flatMap(sw => sw.concerns.map(it => [it, link, sw]))];
  byId("worries").hidden = !open.length;
  show(byId("concerns"), open.slice(0, FAULTS_SHOWN).map(([concern, name, subject]) => html("div", { class: "concern" },
    html("span", { class: "tag warn" }, concern.code),
    html("p", {}, name(subject), ": ", html("span", {}, concern.message)),
    dim(`for ${span(concern.age)}`))),
    open.length > FAULTS_SHOWN && html("p", { class: "more" }, `${number(open.length - FAULTS_SHOWN)} more. /api/status lists all.`));
}

function drawSwitch(sw, { x, y }, usualRadius) {
  const state = stateOf(sw), radius = Math.max(usualRadius, state.tone === "bad" ? 12 : 0);
  const width = radius * 0.26, name = shortDpid(sw.dpid);
  let start = 0;
  const arcs = levelsIn(sw.evidence).map(level => {
    const share = 100 * sw.evidence[level] / sw.rules, offset = -start;
    start += share;
    return svg("circle", { class: level, r: radius - width / 2, pathLength: 100, transform: "rotate(-90)",
      "stroke-width": width, "stroke-dasharray": `${share} 100`, "stroke-dashoffset": offset });
  });
  const label = name.length > 3 ? `…${name.slice(-3)}` : name;
  return svg("g", { class: `node ${state.tone}`, "data-dpid": sw.dpid, transform: `translate(${x} ${y})` },
    svg("title", {}, `${sw.dpid}: ${state.text}\n${tally(sw.evidence)}`),
    state.tone === "bad" && svg("circle", { class: "alarm", r: radius + 9 }),
    sw.dpid === view.dpid && svg("circle", { class: "halo", r: radius + 3 }),
    svg("circle", { class: "disc", r: radius - width / 2, "stroke-width": width }),
    state.tone !== "bad" && arcs,
    radius >= 9 && svg("text", { "font-size": radius * (label.length > 2 ? 0.55 : 0.75) }, label));
}

function showTopology(status) {
  const dpids = status.switches.map(sw => sw.dpid), known = new Set(dpids), canvas = byId("topology");
  const links = status.links.filter(link => known.has(link.dpid) && known.has(link.peer_dpid));
  const down = links.filter(link => !link.up).length;
  show(byId("link-count"), count(links.length, "link") + (down ? `, ${down} down` : ""));
  document.querySelector(".pair").classList.toggle("large", dpids.length > 12);
  if (!dpids.length) return show(canvas, svg("text", { class: "empty", x: "50%", y: "45%" }, "No switches yet"));

  const { graph } = view, { width, height } = canvas.getBoundingClientRect();
  const shape = `${dpids} ${links.map(link => link.dpid + link.peer_dpid)}`, box = `${width} ${height}`;
  if (graph.shape !== shape) Object.assign(graph, { shape, box: null, places: layOut(dpids, links) });
  if (graph.box !== box) Object.assign(graph, { box }, fitTo(graph.places, width, height));

  const between = new Map(links.map(link => [link.dpid + link.peer_dpid, []]));
  links.forEach(link => between.get(link.dpid + link.peer_dpid).push(link));
  const wires = links.map(link => {
    const a = graph.at.get(link.dpid), b = graph.at.get(link.peer_dpid), length = Math.hypot(b.x - a.x, b.y - a.y) || 1;
    const parallel = between.get(link.dpid + link.peer_dpid), ux = (b.x - a.x) / length, uy = (b.y - a.y) / length;
    const aside = (parallel.indexOf(link) - (parallel.length - 1) / 2) * 1.4 * graph.radius / parallel.length;
    const along = far => ({ x: a.x + ux * far - uy * aside, y: a.y + uy * far + ux * aside });
    const [from, to, near] = [along(0), along(length), graph.radius + 18];
    const port = (far, name) => links.length <= 16 && length > 2 * near + 16 && svg("text", { class: "port", ...along(far) }, `${name}`);
    return svg("g", {}, svg("title", {}, `${shortDpid(link.dpid)}:${link.port} – ${shortDpid(link.peer_dpid)}:${link.peer_port}`),
      svg("line", { class: link.up ? "up" : "down", x1: from.x, y1: from.y, x2: to.x, y2: to.y }),
      port(near, link.port), port(length - near, link.peer_port));
  });
  show(canvas, wires, worstFirst(status.switches).reverse().map(sw => drawSwitch(sw, graph.at.get(sw.dpid), graph.radius)));
}

function showSwitches({ switches }) {
  const wanted = byId("find-switch").value.trim().toLowerCase().replace(/^0x|:/g, "");
  show(byId("switches"), worstFirst(switches).filter(sw => sw.dpid.includes(wanted)).map(sw => {
    const state = stateOf(sw), name = shortDpid(sw.dpid), limits = limitsOf(sw).length;
    return html("tr", { "data-dpid": sw.dpid, class: sw.dpid === view.dpid ? "chosen" : "" },
      html("td", {}, html("a", { href: `#${sw.dpid}` }, html("code", {}, dim(sw.dpid.slice(0, -name.length)), html("b", {}, name)))),
      html("td", {}, html("span", { class: `tag ${state.tone}` }, state.text),
        limits && html("span", { class: "limits dim" }, count(limits, "limit"))),
      html("td", { class: "number" }, number(sw.rules)),
      html("td", {}, sw.disconnected !== null ? dim(`disconnected for ${span(sw.disconnected)}`) : sw.unverified ? dim(sw.unverified) : bar(sw.evidence)),
      html("td", { class: "number dim" }, span(sw.sweep_age)));
  }));
}

function showAbilities(sw) {
  byId("abilities").hidden = !sw;
  if (!sw) return;
  const { description, findings } = sw.abilities;
  show(byId("able"), sw.dpid);
  show(byId("description"), description);
  show(byId("findings"),
    findings.map(({ text, limit }) => limit ? html("li", { class: "limit warn" }, html("b", {}, text), " ", limit) : html("li", {}, text)),
    !findings.length && html("li", { class: "dim" }, "Nothing is known yet."));
}

function showControls(sw) {
  byId("rule-list").hidden = !sw;
  if (!sw) return;
  show(byId("chosen"), sw.dpid);
  byId("dump").href = `api/dump/${sw.dpid}`;
  const filter = (name, size) => html("button", { "data-evidence": name, "aria-pressed": name === view.evidence },
    html("span", { class: name && `level ${name}` }, name || "all"), size !== undefined && dim(` ${number(size)}`));
  show(byId("filters"), filter("", sw.rules), filter("faulty"), Object.keys(LEVELS).map(level => filter(level, sw.evidence[level])),
    filter("delivered", sw.delivered));
}

// What has been tried of a rule, folded to one figure. `key` keeps it open through updates.
function coverage({ facets, capped }, key) {
  const [tried, untried, cannot] = ["tried", "untried", "cannot"].map(state => sum(facets, facet => facet[state]));
  const list = (title, state) => {
    const kinds = Object.entries(FACETS).map(([kind, words]) => {
      const named = facets.filter(facet => facet.kind === kind && facet[state]).map(facet =>
        facet.name === null ? `${facet[state]}` : kind.includes("_") ? `${facet.name} (${facet[state]})` : facet.name);
      return named.length && `${words}: ${named.join(", ")}`;
    }).filter(Boolean);
    return kinds.length && html("p", {}, html("b", {}, title), " ", kinds.join("; "));
  };
  return html("details", { "data-rule": key, ...view.unfolded.has(key) && { open: "" } },
    html("summary", {}, tried + untried ? `${number(tried)} of ${number(tried + untried)}` : "none", cannot && dim(`, ${number(cannot)} cannot`)),
    list("Tried.", "tried"), list("Not yet.", "untried"), list("No harmless packet was found for these.", "cannot"),
    capped && html("p", { class: "dim" }, "Its probe set is too large to keep whole."));
}

function showRules({ rules, matching }, whyNone) {
  show(byId("range"), matching ? `${number(view.offset + 1)}–${number(view.offset + rules.length)} of ${number(matching)}` : "");
  byId("previous").disabled = view.offset === 0;
  byId("next").disabled = view.offset + PAGE_SIZE >= matching;
  show(byId("rules"), rules.map(rule => html("tr", { class: rule.faulty ? "broken" : "" },
    html("td", { class: "number" }, `${rule.table}`),
    html("td", { class: "number" }, `${rule.priority}`),
    html("td", {}, rule.match ? code(rule.match) : dim("every packet")),
    html("td", {}, code(rule.actions), rule.source in SOURCES && [" ", html("span", { class: "dim", title: SOURCES[rule.source] }, rule.source)]),
    html("td", {}, rule.faulty ? html("b", { class: "level faulty" }, "faulty") : html("span", { class: `level ${rule.evidence}` }, rule.evidence)),
    html("td", { class: "number dim" }, span(rule.age)),
    html("td", { class: "dim" }, rule.reason),
    html("td", { class: "coverage" }, rule.coverage ? coverage(rule.coverage, `${rule.table} ${rule.priority} ${rule.match}`) : dim(span(null))),
    rule.delivered === null ? html("td", { class: "number dim" }, span(null))
      : html("td", { class: "number", title: `Its traffic ${DELIVERED}, ${span(rule.delivered)} ago` }, `${span(rule.delivered)} ago`))),
    !rules.length && html("tr", {}, html("td", { colspan: 9, class: "dim" }, whyNone)));
}

async function ask(path) {
  const answer = await fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!answer.ok) throw new Error(await answer.text());
  return answer.json();
}

async function loadRules() {
  if (!view.dpid) return;
  const request = ++view.request;
  const query = new URLSearchParams({ q: byId("search").value, evidence: view.evidence, offset: view.offset, limit: PAGE_SIZE });
  const found = await ask(`api/rules/${view.dpid}?${query}`).catch(error => ({ rules: [], matching: 0, error }));
  if (request !== view.request) return;
  if (view.offset && view.offset >= found.matching && !found.error) return turnTo(0);
  showRules(found, found.error?.message ?? (found.total ? "No rule matches." : "This switch has no rules."));
}

function turnTo(offset) {
  view.offset = offset;
  return loadRules();
}

function draw() {
  const { status } = view;
  if (!status || document.querySelector("main.stale")) return;
  const named = dpid => status.switches.find(sw => sw.dpid === dpid);
  const chosen = named(location.hash.slice(1)) ?? named(view.dpid) ?? worstFirst(status.switches)[0];
  if (chosen?.dpid !== view.dpid) Object.assign(view, { dpid: chosen?.dpid, offset: 0 });
  [showSummary, showFaults, showConcerns, showTopology, showSwitches].forEach(part => part(status));
  showAbilities(chosen);
  showControls(chosen);
}

async function poll() {
  await refresh().finally(() => setTimeout(poll, POLL_MS));
}

async function refresh() {
  const status = await ask("api/status").catch(() => null);
  document.querySelector("main").classList.toggle("stale", !status);
  if (!status) {
    showVerdict("warn", "No contact with flowproof");
    return show(byId("notices"), view.heard && html("p", { class: "notice warn" }, `This is how things stood at ${view.heard}.`));
  }
  Object.assign(view, { status, heard: new Date().toLocaleTimeString() });
  draw();
  if (!document.hidden) await loadRules();
}

addEventListener("click", ({ target }) => {
  const { dpid, evidence } = target.closest("[data-dpid], [data-evidence]")?.dataset ?? {};
  if (dpid) location.hash = dpid;
  if (evidence !== undefined) {
    view.evidence = evidence;
    draw();
    turnTo(0);
  }
});
addEventListener("toggle", ({ target }) => target.dataset.rule && view.unfolded[target.open ? "add" : "delete"](target.dataset.rule), true);
addEventListener("hashchange", () => { draw(); loadRules(); });
addEventListener("resize", draw);
let typing;
byId("search").oninput = () => { clearTimeout(typing); typing = setTimeout(turnTo, 120, 0); };
byId("find-switch").oninput = draw;
byId("previous").onclick = () => turnTo(Math.max(0, view.offset - PAGE_SIZE));
byId("next").onclick = () => turnTo(view.offset + PAGE_SIZE);
poll();
