import type { Arrival } from '../../net/inbound.ts';
import type { Stream, StreamHandler } from '../../net/stream.ts';
import { framed, readFrame } from './messages.ts';
import { Request } from './request.ts';

const MAX_QUERY_BYTES = 4096;
const MAX_OPEN_QUERIES = 32;

/** A client's TCP connection. Its queries are served side by side, and it is not read while it has too many. */
export class Conversation implements StreamHandler {
  readonly over: Promise<void>;
  private readonly stream: Stream;
  private readonly arrival: Arrival;
  private readonly answer: (request: Request) => Promise<Buffer>;
  private finish!: () => void;
  private unread: Buffer = Buffer.alloc(0);
  private open = 0;
  private isCongested = false;
  private isLeaving = false;

  /** `answer` never rejects. */
  constructor(stream: Stream, arrival: Arrival, answer: (request: Request) => Promise<Buffer>) {
    this.stream = stream;
    this.arrival = arrival;
    this.answer = answer;
    this.over = new Promise((resolve) => {
      this.finish = resolve;
    });
    stream.attach(this);
    stream.resume();
  }

  /** Answers what it has read, and then ends. */
  leave(): void {
    this.isLeaving = true;
    this.advance();
  }

  onData(bytes: Buffer): void {
    if (this.isLeaving) return;
    this.unread = Buffer.concat([this.unread, bytes]);
    this.advance();
  }

  onEnd(): void {
    this.leave();
  }

  onDrain(): void {
    this.isCongested = false;
    this.advance();
  }

  onClose(): void {
    this.finish();
  }

  private get isFull(): boolean {
    return this.isCongested || this.open >= MAX_OPEN_QUERIES;
  }

  private advance(): void {
    const { stream } = this;
    while (!this.isFull && !stream.closed && this.unread.length >= 2) {
      const frame = readFrame(this.unread);
      const request = frame && Request.read(frame.value);
      if (this.unread.readUInt16BE(0) > MAX_QUERY_BYTES || (frame && !request)) stream.abort();
      else if (!frame || !request) break;
      else {
        this.unread = this.unread.subarray(frame.end);
        this.serve(request);
      }
    }
    if (this.isFull) stream.pause();
    else {
      if (this.isLeaving && this.open === 0) stream.end();
      stream.resume();
    }
  }

  private async serve(request: Request): Promise<void> {
    if (this.open++ === 0) this.arrival.admit();
    const reply = await this.answer(request);
    if (this.stream.closed) return;
    if (--this.open === 0) this.arrival.dismiss();
    if (!this.stream.write(framed(reply))) this.isCongested = true;
    this.advance();
  }
}
