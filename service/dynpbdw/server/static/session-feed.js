// What is known of one session, kept up to date through `watch`, which it reopens when it drops.

import { ApiError, get, openSocket } from "./api.js";
import { Backfill } from "./backfill.js";
import { RecentBatches } from "./recent-batches.js";
import { Timeline } from "./timeline.js";

const FIRST_RETRY_MS = 500;
const LONGEST_RETRY_MS = 8000;
const QUIET_MS = 5000;
/** A stream is in a lull once no batch has come for this long, or for three times the last one's latency. */
const LEAST_LULL_MS = 1000;
const KEPT_LATENCIES = 500;
/** A socket that the server ends is closed with this plus an HTTP status. */
const STATUS_BASE = 4000;

export class SessionFeed {
  /** One of connecting, waiting, live, disconnected, error and gone. */
  state = "connecting";
  /** The server's reason for the state `error`. */
  reason = "";
  session = null;
  timeline = null;
  recent = null;
  /** About how long the server idles between this session's batches; without end in a lull. */
  slackMs = Infinity;
  estimate = null;
  next = null;
  /** The history holds no latencies, so these are of the last frames seen live. */
  latencies = [];

  #listeners;
  #socket;
  #backfill;
  #seqOnJoining = 0;
  #retryMs = FIRST_RETRY_MS;
  #timer;
  #lullTimer;
  #lastArrival = 0;
  /** One long wait may be a stall, so the slack goes by the shorter of two. */
  #lastPeriodMs = 0;
  #closed = false;

  constructor(id, listeners) {
    this.path = `sessions/${encodeURIComponent(id)}`;
    this.#listeners = listeners;
    this.#connect();
  }

  close() {
    this.#closed = true;
    clearTimeout(this.#timer);
    clearTimeout(this.#lullTimer);
    this.#backfill?.stop();
    this.#socket?.close();
  }

  async #connect() {
    try {
      this.session ??= await get(this.path);
    } catch (error) {
      return this.#fail(error);
    }
    if (this.#closed) return;
    let reason = "";
    this.#socket = openSocket(`${this.path}/watch?values=true`);
    this.#socket.onmessage = ({ data }) => {
      const message = JSON.parse(data);
      if (message.type === "ready") this.#join(message);
      else if (message.type === "estimate") this.#take(message);
      else if (message.type === "error") reason = message.message;
    };
    this.#socket.onclose = ({ code }) => this.#fail(new ApiError(Math.max(0, code - STATUS_BASE), reason));
  }

  #join({ seq, next }) {
    // A store that was put back from a backup is behind what has been drawn.
    if (!this.timeline || seq < this.timeline.lastSeq) {
      this.#backfill?.stop();
      this.timeline = new Timeline(this.session.spec);
      this.#backfill = new Backfill(this.path, this.timeline, this.#listeners.onChange);
      this.recent = new RecentBatches(this.path);
      this.estimate = null;
      this.latencies = [];
    }
    this.next = next;
    this.#seqOnJoining = seq;
    this.#backfill.fillTo(seq);
    this.#retryMs = FIRST_RETRY_MS;
    this.#enter("waiting");
  }

  #take(estimate) {
    if (estimate.seq === this.estimate?.seq) return;
    const now = performance.now();
    if (this.estimate) {
      const periodMs = (now - this.#lastArrival) / (estimate.seq - this.estimate.seq);
      // The server computes about as long again after its answer, ahead of the next batch.
      this.slackMs = Math.min(periodMs, this.#lastPeriodMs) - 2000 * estimate.latency;
      this.#lastPeriodMs = periodMs;
    }
    this.#lastArrival = now;
    this.estimate = estimate;
    this.next = estimate.next;
    this.latencies.push({ seq: estimate.seq, seconds: estimate.latency });
    if (this.latencies.length > KEPT_LATENCIES) this.latencies.shift();
    this.timeline.add(estimate);
    this.recent.add(estimate);
    this.#backfill.saw(estimate.seq);
    clearTimeout(this.#lullTimer);
    this.#lullTimer = setTimeout(() => this.#useLull(), Math.max(LEAST_LULL_MS, 3000 * estimate.latency));
    this.#enter(estimate.seq > this.#seqOnJoining ? "live" : "waiting");
    this.#timer = setTimeout(() => this.#enter("waiting"), QUIET_MS);
  }

  async #useLull() {
    // Frames also pause in a busy stream, as the server rests after sending a large one.
    const { seq } = this.estimate ?? {};
    const stored = await get(this.path).catch(() => null);
    if (this.#closed || !seq || seq !== this.estimate?.seq || stored?.seq > seq) return;
    this.slackMs = Infinity;
    this.#backfill.fillTo(this.timeline.lastSeq);
    this.#listeners.onChange();
  }

  #fail({ status, message }) {
    if (this.#closed) return;
    if (status === 401) return this.#listeners.onUnauthorized();
    if (status === 404) {
      this.close();
      return this.#enter("gone");
    }
    this.reason = message;
    this.#enter(status ? "error" : "disconnected");
    this.#timer = setTimeout(() => this.#connect(), this.#retryMs);
    this.#retryMs = Math.min(2 * this.#retryMs, LONGEST_RETRY_MS);
  }

  #enter(state) {
    clearTimeout(this.#timer);
    this.state = state;
    this.#listeners.onChange();
  }
}
