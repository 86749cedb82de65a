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

for (const button of document.querySelectorAll("button")) offerCopy(button);

// A browser may keep a page in memory for the back button. The secret must not be in it.
addEventListener("pagehide", () => document.getElementById("once")?.remove());
