// A tap on a figure shows it at a size at which its text can be read.
function enlarge(picture) {
  const dialog = document.createElement("dialog");
  dialog.className = "tgv-enlarged";
  dialog.ariaLabel = "Enlarged figure";
  const close = Object.assign(document.createElement("button"), { textContent: "Close" });
  dialog.append(close, Object.assign(new Image(), { src: picture.src, alt: picture.alt }));
  dialog.onclick = () => dialog.close();
  dialog.onclose = () => dialog.remove();
  document.body.append(dialog);
  dialog.showModal();
}

document.addEventListener("click", ({ target }) => {
  if (target.matches("article img:not(.tgv-wipe img, a img)")) enlarge(target);
  // The drawers of a phone would stay open over the place that was chosen in them.
  target.closest("a[href]")?.closest("dialog")?.close();
});

// A formula or a table shrinks to fit its column. Below this share it is hard to read, and scrolls.
const SMALLEST = 0.75;

function fitToColumn() {
  for (const formula of document.querySelectorAll("div.math mjx-math")) {
    formula.style.fontSize = "";
    const share = (formula.parentElement.clientWidth - 2) / formula.getBoundingClientRect().width;
    if (share > 0 && share < 1) formula.style.fontSize = `${100 * Math.max(share, SMALLEST)}%`;
  }
  for (const table of document.querySelectorAll("article table")) {
    table.style.zoom = "";
    const share = (table.parentElement.clientWidth - 2) / table.scrollWidth;
    if (share > 0 && share < 0.99) table.style.zoom = Math.max(share, SMALLEST);
  }
}

// A search result quotes the sentence of the text that matches best, and not code or menus.
function excerpt(html, keywords, anchor) {
  const page = new DOMParser().parseFromString(html, "text/html");
  const named = anchor ? page.getElementById(anchor.slice(1)) : null;
  const part = named?.matches("dt") ? named.parentElement : named || page.querySelector("article");
  part.querySelectorAll(".headerlink, p[hidden]").forEach((x) => x.remove());
  const sentences = [...part.querySelectorAll("p, .glossary dt")].flatMap((paragraph) =>
    paragraph.textContent.trim().split(/(?<=[a-z)\]][.?!])\s+(?=[A-Z])/),
  );
  const score = (text) => [...keywords].filter((word) => text.toLowerCase().includes(word)).length;
  const best = sentences.reduce((a, b) => (score(b) > score(a) ? b : a), sentences[0] ?? "");
  const summary = document.createElement("p");
  summary.className = "context mathjax_process";
  const next = sentences[sentences.indexOf(best) + 1] ?? "";
  summary.textContent = best.length < 120 ? `${best} ${next}` : best;
  return summary;
}

addEventListener("DOMContentLoaded", () => {
  if (typeof Search !== "undefined") {
    Search.makeSearchSummary = (...query) => {
      const summary = excerpt(...query);
      MathJax.startup.promise.then(() => MathJax.typesetPromise([summary]));
      return summary;
    };
  }
  MathJax.startup.promise.then(() => document.fonts.ready).then(fitToColumn);
  addEventListener("resize", fitToColumn);
});
