// Pause, the slider through the past, and download.

import { ApiError } from "./api.js";
import { button, element, setText } from "./dom.js";
import { download } from "./download.js";

export class Controls {
  #feed;
  #playhead;
  #pause;
  #slider = element("input", { type: "range", min: 1, "aria-label": "Batch on show" });
  #place = element("span", { id: "place" });
  #problem = element("p", { class: "problem", role: "alert" });
  #downloadProblem = "";

  constructor(parent, { feed, playhead, onChange }) {
    [this.#feed, this.#playhead] = [feed, playhead];
    this.#pause = button("Pause", () => playhead.hold(playhead.held === null ? playhead.batch.seq : null));
    this.#slider.addEventListener("input", () => playhead.hold(this.#slider.valueAsNumber));
    const save = button("Download", async () => {
      save.disabled = true;
      this.#downloadProblem = "";
      try {
        await download(feed, playhead.batch);
      } catch (error) {
        if (!(error instanceof ApiError)) throw error;
        this.#downloadProblem = `The download failed: ${error.message}`;
      } finally {
        save.disabled = false;
        onChange();
      }
    });
    save.title = "A NetCDF file: the fields of the batch on show, and the readings up to it";
    const row = [this.#pause, this.#slider, this.#place, save];
    parent.append(element("div", { class: "bar card controls" }, ...row, this.#problem));
  }

  show() {
    const { held, batch, loading, problem } = this.#playhead;
    const last = this.#feed.estimate.seq;
    setText(this.#pause, held === null ? "Pause" : "Resume");
    this.#slider.max = last;
    this.#slider.value = held ?? last;
    setText(this.#place, loading ? `fetching batch ${held}…` : `batch ${batch.seq} of ${last}`);
    setText(this.#problem, this.#downloadProblem || (problem && `Not all can be shown: ${problem}`));
  }
}
