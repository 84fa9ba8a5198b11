"""Opens a report in Chromium, and measures what a reader would see."""

import shutil
from contextlib import contextmanager

from support import needs

_QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PRINTED_WIDTH = 688  # pixels between the margins of an A4 page

_FAULTS = """() => {
  const faults = [], edge = document.documentElement.clientWidth;
  if (document.documentElement.scrollWidth > edge) faults.push("the page is wider than its window");
  for (const table of document.querySelectorAll("table"))
    if (table.offsetWidth > table.parentElement.clientWidth + 1) faults.push(`too wide: ${table.caption.textContent}`);
  for (const plot of document.querySelectorAll("svg")) {
    const frame = plot.getBoundingClientRect(), title = plot.parentElement.ariaLabel;
    const texts = [...plot.querySelectorAll("text")].map(text => [text.textContent, text.getBoundingClientRect()]);
    if (texts.length < 4) faults.push(`unlabelled: ${title}`);
    texts.forEach(([words, a], index) => {
      if (a.left < frame.left - 1 || a.right > frame.right + 1 || a.top < frame.top - 1 || a.bottom > frame.bottom + 1)
        faults.push(`clipped in ${title}: ${words}`);
      for (const [others, b] of texts.slice(0, index))
        if (Math.min(a.right, b.right) - Math.max(a.left, b.left) > 1
            && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 2)
          faults.push(`overlapping in ${title}: ${words} and ${others}`);
    });
  }
  return faults;
}"""


@contextmanager
def chromium():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    needs(program, "Chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=program, args=_QUIET) as browser:
        yield browser


@contextmanager
def opened(browser, path):
    """The page, and a list that gains each console message, script error, dialog and request for anything else."""
    with browser.new_context(offline=True, viewport={"width": 1000, "height": 1400}) as context:
        page, events, address = context.new_page(), [], path.resolve().as_uri()
        page.on("console", lambda message: events.append(f"console: {message.text}"))
        page.on("pageerror", lambda error: events.append(f"error: {error}"))
        page.on("dialog", lambda dialog: (events.append(f"dialog: {dialog.message}"), dialog.dismiss()))
        page.on("request", lambda request: request.url == address or events.append(f"request: {request.url[:80]}"))
        page.goto(address)
        yield page, events


def layout_faults(page):
    """Text that is clipped or overlaps, and tables that overflow, on a screen and then on paper."""
    on_screen = page.evaluate(_FAULTS)
    page.emulate_media(media="print")
    page.set_viewport_size({"width": PRINTED_WIDTH, "height": 1000})
    return on_screen + [f"printed: {fault}" for fault in page.evaluate(_FAULTS)]
