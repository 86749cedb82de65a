// Conveniences only: every page works without this file.

/** @param {HTMLButtonElement} button */
function offerCopy(button) {
  const source = document.getElementById(button.dataset.copy ?? "");
  if (!source) return;
  button.hidden = false;
  button.addEventListener("click", async () => {
    try {
      await navigator.clipboard.writeText(source.textContent ?? "");
      button.textContent = "Copied";
    } catch {
      // Over plain HTTP there is no clipboard to write to.
      getSelection()?.selectAllChildren(source);
      button.textContent = "Selected: copy it now";
    }
  });
}

/**
 * Makes a reload or the back button lead to the list, and leaves no secret in a page that the
 * browser keeps in memory.
 * @param {HTMLElement} panel
 */
function showOnce(panel) {
  history.replaceState(null, "", panel.dataset.once);
  addEventListener("pagehide", () => panel.remove());
}

for (const button of document.querySelectorAll("button")) offerCopy(button);
const panel = document.querySelector("[data-once]");
if (panel instanceof HTMLElement) showOnce(panel);
