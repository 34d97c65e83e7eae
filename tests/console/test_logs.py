"""A log in the console, in Chromium."""

import re

from playwright.sync_api import expect

from tests.console.using import HOSTILE, click
from tests.support.dialects import LoggedRun


def open_log(console, run):
    console.goto(f"{run.api.base_url}/#/logs/build/{run.id}")


def test_a_log_shows_no_escape_and_ends_with_its_exit_code(console, api):
    run = LoggedRun(api)
    run.write(
        "\x1b[38:5:196mred", "too\x1b(B\x1b[m", "\x1b[2K\x1b[?25lplain", "\x1b[38;2;0;0;99mblue"
    )
    api.post(f"{run.home}/end", json={"exit_code": 3})
    open_log(console, run)
    expect(console.locator(".text")).to_have_text(["red", "too", "plain", "blue", "Exit code 3"])
    expect(console.locator(".ansi-1:not(:empty)")).to_have_text(["red", "too"])
    expect(console.locator(".ansi-4")).to_have_text(["blue"])

    expect(console.locator(".time").first).to_have_text(re.compile(r"\d\d:\d\d:\d\d\.\d{3}"))
    click(console, "Times")
    expect(console.locator(".time").first).to_be_hidden()
    with console.expect_download() as saved:
        click(console, "Download")
    assert saved.value.suggested_filename == f"build-{run.id}.log"
    assert saved.value.path().read_bytes() == api.get(f"{run.home}/log/raw").content


def test_terminal_codes_are_applied_and_a_line_in_parts_is_one_line(console, api):
    shown = {
        "a 100%\r\x1b[0m": "a 100%",
        "10%\x1b[3D99%": "99%",
        "\x1b_bk;t=1\astamped\x1bPq\x1b\\\a": "stamped",
        "long words\rab\x1b[K": "ab",
        "abc\b\bX\x1b[6G!": "aXc  !",
        "\x1b[30;42m PASS \x1b[49;7mon\x1b[0m": " PASS on",
        "layer: 1%": "layer: done",
        "\x1b[1A\x1b[2Klayer: done\nnext": "next",
    }
    (run := LoggedRun(api)).write(*shown)
    api.send_json(run.write_path, {"lines": [{"text": "Buil\x1b[3", "partial": True}]})
    open_log(console, run)
    console.get_by_role("searchbox").fill("building")
    expect(console.locator(".text").last).to_have_text("Buil")
    rest = [{"text": "odd", "stream": "stderr"}, {"text": "1mding", "continued": True}]
    api.send_json(run.write_path, {"lines": rest})
    expect(console.locator(".place")).to_have_text(list(map(str, range(1, 11))))
    assert console.locator(".text").all_text_contents() == [*shown.values(), "Building", "odd"]
    expect(console.locator(".found")).to_have_text("1 found")
    expect(console.locator("mark")).to_have_text(["Buil", "ding"])
    expect(console.locator(".ansi-1")).to_have_text("ding")
    expect(console.locator(".ansi-on-2")).not_to_have_css("background-color", "rgba(0, 0, 0, 0)")


def test_a_long_log_is_whole_searchable_and_follows_until_you_scroll_up(console, api):
    run = LoggedRun(api)
    api.post(run.write_path, content="".join(f"line {n}\n" for n in range(100_000)))
    for name in ("Logs", "build", run.id):
        click(console, name, "link")
    last = console.locator(".row .text").last
    expect(last).to_have_text("line 99999")
    assert console.locator(".row").count() < 100

    line = {"text": f"\x1b[31mred\x1b[0m {HOSTILE}", "stream": "stderr"}
    api.send_json(run.write_path, {"lines": [line]})
    expect(last).to_have_text(f"red {HOSTILE}")
    expect(last.locator(".ansi-1")).to_have_text("red")

    console.locator(".scroller").evaluate("node => node.scrollTop = 50_000 * 22")
    expect(middle := console.get_by_text("line 50000", exact=True)).to_be_in_viewport()
    run.write("more")
    expect(console.locator(".cursor")).to_have_text("100001")
    expect(middle).to_be_in_viewport()

    console.keyboard.press("Control+f")
    console.keyboard.type("LINE 7777")
    for key, count, text in [
        ("Enter", 2, 77770),
        ("Shift+Enter", 1, 7777),
        ("Shift+Enter", 11, 77779),
    ]:
        console.keyboard.press(key)
        expect(console.locator(".found")).to_have_text(f"{count} of 11")
        expect(console.locator(".selected .text")).to_have_text(f"line {text}")
        expect(console.locator(".selected mark")).to_be_in_viewport()
    console.get_by_role("searchbox").fill("red <script>")  # Across a change of colour.
    expect(console.locator(".found")).to_have_text("1 of 1")
    console.get_by_role("searchbox").fill("line .")
    expect(console.locator(".found")).to_have_text("0 found")


def test_wrapped_lines_are_seen_to_their_ends_and_scrolling_passes_over_none(console, api):
    run = LoggedRun(api)
    run.write(*[f"{'語 word ' * (n % 7 * 40)}end {n}." for n in range(300)])
    open_log(console, run)
    click(console, "Wrap")
    scroller = console.locator(".scroller")
    expect(console.locator(".row").last).to_contain_text("end 299.")
    expect(console.locator(".row").last).to_be_in_viewport(ratio=0.99)
    assert scroller.evaluate("node => node.scrollWidth === node.clientWidth")

    # After each turn of the wheel, the row that was at the top has moved by just that much.
    moves = scroller.evaluate("""async (node) => {
        const moves = new Set(), frame = () => new Promise(requestAnimationFrame);
        const tops = () => [...node.querySelectorAll(".place")].map(
            (place) => [place.textContent, place.getBoundingClientRect().top]);
        for (const step of [...Array(20).fill(-300), ...Array(10).fill(300)]) {
            const [n, top] = tops().find(([, top]) => top > node.getBoundingClientRect().top);
            node.scrollTop += step;
            for (let count = 0; count < 3; count++) await frame();
            moves.add(Math.abs(Math.round(new Map(tops()).get(n) - top)));
        }
        return [...moves];
    }""")
    assert moves == [300]
    console.get_by_role("searchbox").fill("end 6.")
    expect(console.locator("mark")).to_be_in_viewport()
    click(console, "Follow the end")
    expect(console.locator(".row").last).to_contain_text("end 299.")
