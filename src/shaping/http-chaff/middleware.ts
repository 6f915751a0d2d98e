// Makes an endpoint's successes, failures and decoys alike to someone who sees only the sizes and times of its TLS
// records. Every reply is padded to one size and held for one span, both of which cover all recent real replies.
// This folder needs nothing but Node.
import { type IncomingMessage, type ServerResponse, STATUS_CODES } from 'node:http';
import { holdReply } from './held-reply.ts';
import { filler, jsonResponder, type Responder } from './responders.ts';
import { Tracker } from './tracker.ts';

const PADDING_HEADER = 'x-padding';
/** Its name, ": " and the line end. */
const PADDING_OVERHEAD = PADDING_HEADER.length + 4;
/** The padding is a header, and Node's own client takes no head above 16 KiB. */
const MOST_BYTES = 15 * 1024;
const SIZE_STEP = 1024;
/** Up to this share is added to each delay, so that a reply that is a little late is not the only one. */
const JITTER = 0.25;
/** Node adds these by itself, the same for every outcome. */
const UNCOUNTED_HEADERS = ['date', 'connection', 'keep-alive'];

export type Detector = (request: IncomingMessage) => boolean;

export interface ChaffOptions {
  /** Default: a non-empty `X-Chaff` header. */
  readonly detector?: Detector;
  /** Default: `{"padding": …}`. */
  readonly responder?: Responder;
  /** Of every decoy, for clients that expect 200. Default: that of the real reply which it imitates. */
  readonly status?: number;
  /** How many real replies are remembered. Default: 100. */
  readonly history?: number;
  /** The least size of a reply, with its head. Default: 4096. */
  readonly minBytes?: number;
  /** Default: 100, or `maxDelayMs` if that is less. */
  readonly minDelayMs?: number;
  /** No reply is held for longer, however slow real ones have been. Default: 1000. */
  readonly maxDelayMs?: number;
  /** Called for a real reply that was larger or later than a decoy would have been. */
  readonly onExposed?: (by: 'size' | 'delay') => void;
}

export interface Chaff {
  /** Answers a decoy without calling `next`, and disguises the reply to any other request. */
  middleware(request: IncomingMessage, response: ServerResponse, next: () => void): void;
  /** An endpoint of its own, where every request is a decoy. */
  handler(request: IncomingMessage, response: ServerResponse): void;
  /** For a framework that writes every reply itself. True for a decoy: what is then written only sets its headers. */
  intercept(request: IncomingMessage, response: ServerResponse): boolean;
}

export function headerDetector(name = 'x-chaff'): Detector {
  return (request) => Boolean(request.headers[name.toLowerCase()]);
}

const isBodiless = (status: number): boolean => status === 204 || status === 304;

/** Settles the framing, since chunks would add bytes of their own. Returns what goes on the wire. */
function measure(response: ServerResponse, body: Buffer): { headBytes: number; bodyBytes: number } {
  const isHead = response.req.method === 'HEAD';
  const hasBody = !isHead && !isBodiless(response.statusCode);
  if (response.hasHeader('transfer-encoding')) response.removeHeader('transfer-encoding');
  if (hasBody) response.setHeader('content-length', body.length);
  const message = response.statusMessage || STATUS_CODES[response.statusCode] || 'unknown';
  let headBytes = `HTTP/1.1 200 ${message}\r\n\r\n`.length + PADDING_OVERHEAD;
  for (const [name, values] of Object.entries(response.getHeaders())) {
    if (UNCOUNTED_HEADERS.includes(name)) continue;
    for (const value of [values].flat()) headBytes += `${name}: ${value}\r\n`.length;
  }
  return { headBytes, bodyBytes: hasBody ? body.length : 0 };
}

function check(name: string, value: number, least: number, most: number): void {
  if (!Number.isInteger(value) || value < least || value > most)
    throw new RangeError(`${name} must be a whole number from ${least} to ${most}`);
}

export function createChaff(options: ChaffOptions = {}): Chaff {
  const { detector = headerDetector(), responder = jsonResponder(), status, onExposed } = options;
  const { history = 100, minBytes = 4096, maxDelayMs = 1000, minDelayMs = Math.min(100, maxDelayMs) } = options;
  check('history', history, 1, 10_000);
  check('minBytes', minBytes, 256, MOST_BYTES);
  check('maxDelayMs', maxDelayMs, 0, 600_000);
  check('minDelayMs', minDelayMs, 0, maxDelayMs);
  if (status !== undefined) check('status', status, 200, 599);
  const tracker = new Tracker(history);
  const commonSize = (): number => Math.max(minBytes, Math.ceil(tracker.largestBytes / SIZE_STEP) * SIZE_STEP);

  /** One timer from the request's arrival, whatever its kind, so that not even rounding tells them apart. */
  function startDelay(): { ms: number; over: Promise<void> } {
    const ms = Math.min(Math.max(minDelayMs, tracker.slowestMs) * (1 + JITTER * Math.random()), maxDelayMs);
    return { ms, over: new Promise((resolve) => setTimeout(resolve, ms)) };
  }

  /** Head and body leave in one write, and so in one TLS record. */
  function send(response: ServerResponse, body: Buffer): void {
    if (response.destroyed || response.headersSent) return;
    try {
      const { headBytes, bodyBytes } = measure(response, body);
      response.setHeader(PADDING_HEADER, filler(commonSize() - headBytes - bodyBytes));
      response.end(body);
    } catch (error) {
      // Such as a status that Node refuses, which the handler is no longer there to hear.
      response.destroy(error as Error);
    }
  }

  async function writeDecoy(request: IncomingMessage, response: ServerResponse, over: Promise<void>): Promise<void> {
    const sample = tracker.draw();
    const { type, body } = responder(sample?.bodyBytes ?? minBytes >> 2);
    // A redirect would be followed, and this reply has a body.
    const drawn = sample && (sample.status >= 400 || sample.status < 204) ? sample.status : 200;
    response.statusCode = status ?? drawn;
    response.setHeader('content-type', type);
    response.setHeader('cache-control', 'no-store');
    // A real request is read to its end before it is answered.
    const read = request.readableEnded || new Promise((resolve) => request.once('close', resolve).resume());
    await Promise.all([over, read]);
    const bytes = Buffer.from(body);
    const excess = measure(response, bytes).headBytes + bytes.length - commonSize();
    send(response, excess > 0 ? Buffer.from(responder(Math.max(bytes.length - excess, 0)).body) : bytes);
  }

  /** The responder may throw, or something else may have answered meanwhile, such as a timeout. */
  function sendDecoy(request: IncomingMessage, response: ServerResponse, over: Promise<void>): void {
    writeDecoy(request, response, over).catch((error) => response.headersSent || response.destroy(error));
  }

  function handler(request: IncomingMessage, response: ServerResponse): void {
    sendDecoy(request, response, startDelay().over);
  }

  function replaceWithDecoy(request: IncomingMessage, response: ServerResponse): void {
    const { over } = startDelay();
    holdReply(response, {
      limit: Infinity,
      overflowed() {},
      ended(_body, release) {
        release();
        sendDecoy(request, response, over);
      },
    });
  }

  function disguise(response: ServerResponse): void {
    const start = performance.now();
    const delay = startDelay();
    holdReply(response, {
      limit: MOST_BYTES,
      overflowed: () => onExposed?.('size'),
      ended(body, release) {
        const sample = { status: response.statusCode, ms: performance.now() - start, ...measure(response, body) };
        const bytes = sample.headBytes + sample.bodyBytes;
        if (bytes > commonSize()) onExposed?.('size');
        if (sample.ms > delay.ms) onExposed?.('delay');
        if (bytes <= MOST_BYTES) tracker.record(sample);
        void delay.over.then(() => {
          release();
          send(response, body);
        });
      },
    });
  }

  return {
    handler,
    middleware(request, response, next) {
      if (detector(request)) return handler(request, response);
      disguise(response);
      next();
    },
    intercept(request, response) {
      const isDecoy = Boolean(detector(request));
      if (isDecoy) replaceWithDecoy(request, response);
      else disguise(response);
      return isDecoy;
    },
  };
}
