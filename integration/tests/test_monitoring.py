"""The page in a real browser, and the metrics in Prometheus's own checker, against live Open vSwitch."""

import json
import os
import time
from pathlib import Path

import pytest

from lab.browser import Browser
from lab.controller import Controller
from lab.fabric import TRIANGLE, Fabric, address
from lab.proxy import HTTP_PORT, Proxy
from lab.rig import PATIENT_BARRIERS, connect
from lab.sandbox import INTEGRATION, run, wait_for
from lab.web import get

PAGE = f"http://127.0.0.1:{HTTP_PORT}/"
MARKUP = "<img src=x onerror=alert(1)>"


def routes(count, port):
    return [f"priority=100,ip,nw_dst={address(number)} actions=output:{port}" for number in range(count)]


def faulty_network(lab):
    fabric, controller = Fabric(lab, TRIANGLE, [(1, 1), (2, 1)]), Controller(lab)
    proxy = Proxy(lab, config=PATIENT_BARRIERS)
    connect(fabric, proxy)
    controller[1].install(*routes(5, 12))
    controller[2].install(*routes(150, 13), "priority=7,arp actions=NORMAL")
    return fabric, proxy, fabric.bridges[2].flow(0, "nw_dst=10.0.0.77 ")


def keep_screenshot(browser, name):
    if directory := os.environ.get("FLOWPROOF_SCREENSHOTS"):
        browser.screenshot(Path(directory) / f"{name}.png")


def test_the_page_follows_a_fault(lab):
    fabric, proxy, victim = faulty_network(lab)
    browser = Browser(lab, PAGE)
    browser.expect("#verdict", "No open faults")
    browser.expect("#proof strong", "155")
    browser.expect("#switches td:nth-child(3)", "5", "151", "0")
    assert (len(browser.texts("#topology .node")), len(browser.texts("#topology line.up"))) == (3, 3)
    wait_for("each rule's coverage", lambda: len(browser.texts("#rules .coverage summary")) == 5)
    browser.click("#rules .coverage summary")
    wait_for("what was tried", lambda: "Protocols: icmp, tcp, udp" in "".join(browser.texts("#rules [open] p")))
    browser.evaluate("document.querySelector('#rules').scrollIntoView()")
    keep_screenshot(browser, "coverage")
    browser.evaluate("scrollTo(0, 0)")

    fabric.bridges[2].ofctl("del-flows", "--strict", victim.place)
    browser.expect("#verdict", "1 open fault on switch 2")
    browser.expect("#topology .node.bad text", "2")
    browser.expect(".fault code", "table=0,priority=100,ip,nw_dst=10.0.0.77 actions=output:13")
    browser.click("#topology .node.bad")
    browser.expect("#range", "1\N{EN DASH}100 of 151")
    keep_screenshot(browser, "fault")
    browser.click("#next")
    browser.expect("#range", "101\N{EN DASH}151 of 151")
    browser.click("[data-evidence=faulty]")
    browser.expect("#rules .broken td:nth-child(3)", "ip,nw_dst=10.0.0.77")
    browser.click("[data-evidence='']")
    browser.type("#search", "normal")
    browser.expect("#rules td:nth-child(3)", "arp")
    browser.expect("#rules td:nth-child(7)", proxy.rules(2)[-1]["reason"])
    browser.type("#search", "10.0.0.149")
    browser.expect("#rules td:nth-child(5)", "wire")
    assert browser.texts("#rules td:nth-child(6)")[0].endswith(" s")

    fabric.bridges[2].change(str(victim))
    browser.expect("#verdict", "No open faults")
    assert browser.evaluate("document.activeElement.id") == "search", "an update took the focus away"
    browser.resize(390, 800)
    keep_screenshot(browser, "narrow")
    assert browser.evaluate("document.documentElement.scrollWidth") == 390

    # No peer can choose these texts today, so the answers are doctored on their way in.
    fabric.bridges[2].ofctl("del-flows", "--strict", victim.place)
    browser.evaluate(f"""{{
        const parse = Response.prototype.text, texts = ["match", "actions", "seen", "reason", "unverified", "problem"];
        Response.prototype.json = async function () {{
            return JSON.parse(await parse.call(this), (key, value) => texts.includes(key) ? {MARKUP!r} : value);
        }} }}""")
    browser.expect("#rules td:is(:nth-child(3), :nth-child(7))", MARKUP, MARKUP)
    wait_for("the fault", lambda: MARKUP in "".join(browser.texts(".fault")))
    assert browser.texts("img") == []

    proxy.process.stop()
    browser.expect("#verdict", "No contact with flowproof")
    assert browser.exceptions == []
    assert [url for url in browser.requests if not url.startswith((PAGE, "data:"))] == []


def test_the_page_shows_the_chosen_switchs_abilities_as_text(lab):
    faulty_network(lab)
    browser = Browser(lab, f"{PAGE}#{1:016x}")
    browser.expect("#able", f"{1:016x}")

    # Open vSwitch on cables has no limit to show, so one is put into the answers on their way in.
    findings = [{"text": "Keeps no cookies.", "limit": MARKUP}, {"text": MARKUP, "limit": None}]
    browser.evaluate(f"""{{
        const parse = Response.prototype.json;
        Response.prototype.json = async function () {{
            const answer = await parse.call(this), abilities = answer.switches?.map(sw => sw.abilities) ?? [];
            abilities.forEach(it => Object.assign(it, {{ description: null, findings: [] }}));
            Object.assign(abilities[1] ?? {{}}, {json.dumps({"description": MARKUP * 9, "findings": findings})});
            return answer;
        }} }}""")
    browser.expect("#switches [data-dpid$='2'] .limits", "1 limit")
    browser.expect("#switches .limits", "1 limit")
    browser.expect("#findings li", "Nothing is known yet.")
    browser.click("#switches [data-dpid$='2']")
    browser.expect("#description", MARKUP * 9)
    browser.expect("#findings .limit", f"Keeps no cookies. {MARKUP}")
    browser.expect("#findings li:not(.limit)", MARKUP)
    keep_screenshot(browser, "abilities")
    browser.resize(390, 800)
    assert browser.evaluate("document.documentElement.scrollWidth") == 390
    assert (browser.texts("img"), browser.exceptions) == ([], [])


def test_the_page_shows_deliveries_and_concerns_as_text(lab):
    faulty_network(lab)
    browser = Browser(lab, f"{PAGE}#{1:016x}")
    browser.expect("#proof strong", "155")

    # No traffic flows here and nothing is amiss, so both are put into the answers on their way in.
    concern = {"code": "tied_rules", "message": MARKUP * 9, "age": 61}
    connection = concern | {"code": "other_version", "dpid": f"{42:016x}", "peer": "192.0.2.1:5", "version": "1.0"}
    browser.evaluate(f"""{{
        const parse = Response.prototype.json;
        Response.prototype.json = async function () {{
            const answer = await parse.call(this);
            answer.rules?.forEach((rule, at) => rule.delivered = at ? null : 1.5);
            answer.switches?.forEach((sw, at) => sw.delivered = at ? 0 : 1);
            answer.switches?.[1].concerns.push({json.dumps(concern)});
            answer.unverified_connections?.push({json.dumps(connection)});
            return answer;
        }} }}""")
    browser.expect("#rules td:nth-child(9)", "1.5 s ago", *["\N{EN DASH}"] * 4)
    browser.expect(".legend .delivered b", "1")
    browser.expect("#proof strong", "155")
    browser.expect("#verdict", "Not verifying 1 connection")
    browser.expect(".concern p > :first-child", "Connection of switch 2a from 192.0.2.1:5", "Switch 2")
    browser.expect(".concern p span", MARKUP * 9, MARKUP * 9)
    keep_screenshot(browser, "concerns")
    browser.resize(390, 800)
    assert browser.evaluate("document.documentElement.scrollWidth") == 390
    assert (browser.texts("img"), browser.exceptions) == ([], [])


def test_the_demo_keeps_running_and_serves_the_page(lab):
    demo = lab.start("demo", os.environ["FLOWPROOF_BIN"], "demo", "--http", f"127.0.0.1:{HTTP_PORT}")
    wait_for("the demo's faults", lambda: PAGE in demo.log.read_text())
    browser = Browser(lab, PAGE)
    wait_for("a fault on the page", lambda: browser.texts(".fault") and browser.texts("#topology .node.bad"))
    keep_screenshot(browser, "demo")
    assert (demo.child.poll(), browser.exceptions) == (None, [])


@pytest.mark.long
@pytest.mark.timeout(900)
def test_the_page_stays_usable_with_100_switches_and_10000_rules(lab):
    ring = [((core, 1), (core % 10 + 1, 2)) for core in range(1, 11)]
    spokes = [((leaf % 10 + 1, leaf), (leaf, 1)) for leaf in range(11, 101)]
    fabric, controller = Fabric(lab, ring + spokes), Controller(lab)
    proxy = Proxy(lab, config=PATIENT_BARRIERS)
    connect(fabric, proxy)
    for dpid in range(2, 101):
        controller[dpid].install(*routes(10, 1), "priority=7,arp actions=NORMAL")
    controller[1].install(*routes(10_000, 1))
    fabric.bridges[42].ofctl("del-flows", "ip,nw_dst=10.0.0.3")

    browser = Browser(lab, f"{PAGE}#{1:016x}")
    browser.expect("#verdict", "1 open fault on switch 2a")
    browser.expect("#range", "1\N{EN DASH}100 of 10,000")
    assert len(browser.texts("#topology .node")) == len(browser.texts("#switches tr")) == 100
    keep_screenshot(browser, "large")
    began = time.monotonic()
    browser.type("#search", address(9999))
    browser.expect("#rules td:nth-child(3)", f"ip,nw_dst={address(9999)}")
    searching = time.monotonic() - began
    redraw = browser.evaluate("{ const start = performance.now(); draw(); performance.now() - start }")
    lab.report(f"a search of 10,000 rules took {searching:.2f} s, and a redraw of 100 switches {redraw:.0f} ms")
    browser.type("#find-switch", "2a")
    browser.expect("#switches .tag", "1 fault")
    assert browser.exceptions == []


def test_promtool_accepts_the_metrics_and_the_alerts_fire_when_they_should(lab):
    fabric, proxy, victim = faulty_network(lab)
    fabric.bridges[2].ofctl("del-flows", "--strict", victim.place)
    wait_for("the fault", lambda: proxy.events("fault"))
    run("promtool", "check", "metrics", stdin=get(HTTP_PORT, "/metrics"))
    run("promtool", "check", "rules", "--lint-fatal", INTEGRATION.parent / "config/alerts.yml")
    run("promtool", "test", "rules", INTEGRATION / "tests/alerts_test.yml")
