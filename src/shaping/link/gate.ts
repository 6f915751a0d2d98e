// The links of one inbound, and the way in. An address that has not echoed its challenge gets at most one packet for
// each that it sent, and none larger.
import { BoundedMap } from '../../base/bounded-map.ts';
import type { Router } from '../../net/inbound.ts';
import type { LinkPacket } from '../../protocols/shadowsocks/inbound.ts';
import type { Grants } from '../grants.ts';
import { encodeRefusal, REFUSAL, type Refusal, readShape } from '../hello.ts';
import { BOUNDS, type Shape } from '../shape.ts';
import { encodeFrame, FRAME, type Frame, readFrames, VERSION } from './frames.ts';
import { Packer } from './packer.ts';
import { checkLinkShape, sizeAt, TICK_MS } from './pattern.ts';
import { echoes, newToken, ServerLink } from './server-link.ts';

const MAX_CHALLENGES = 4096;
const CHALLENGE_LIFE_MS = 10_000;
/** Under a tick, so that each of a client's hellos is answered. */
const CHALLENGE_GAP_MS = TICK_MS / 2;

interface Challenge {
  readonly token: Buffer;
  readonly packer: Packer;
  readonly madeAt: number;
  sentAt: number;
}

function shapeIn(hello: Buffer): Shape | Refusal {
  if (hello[0] !== VERSION) return { reason: REFUSAL.version, most: VERSION };
  try {
    return checkLinkShape(readShape(hello.subarray(1)));
  } catch {
    return { reason: REFUSAL.shape };
  }
}

/** In the first size of the pattern, unless the request was smaller. */
function answer({ size, from, socket }: LinkPacket, packer: Packer, shape: Shape | undefined, frame: Buffer): void {
  socket.send(packer.pack(Math.min(size, shape ? sizeAt(shape.down, 0) : BOUNDS.size[1]), frame), from);
}

const refusalFrame = (refusal: Refusal): Buffer => encodeFrame(FRAME.refuse, encodeRefusal(refusal));

export class Gate {
  /** Each holds a tab, and the grants bound those. */
  private readonly links = new Map<string, ServerLink>();
  private readonly challenges = new BoundedMap<string, Challenge>(MAX_CHALLENGES);

  /** `packet` has passed the checks of time and replay. Throws if it is malformed. */
  accept(packet: LinkPacket, router: Router, grants: Grants): void {
    // No pattern has such a size, and an answer might not fit in it.
    if (packet.size < BOUNDS.size[0]) return;
    const id = `${packet.session} ${packet.key}`;
    const frames = readFrames(packet.data);
    let link = this.links.get(id);
    if (link?.isAt(packet)) {
      link.receive(packet.size, frames, router);
      return;
    }
    const hello = frames.find(({ type }) => type === FRAME.hello);
    const shape = link?.shape ?? (hello && shapeIn(hello.body));
    if (!shape) return;
    if ('reason' in shape) {
      answer(packet, new Packer(packet.newSealer()), undefined, refusalFrame(shape));
      return;
    }
    const packer = this.challenge(id, packet, frames, shape);
    if (!packer) return;

    // A new address is a new client to the limits.
    link?.leave();
    link ??= new ServerLink(shape, packer, router, () => this.links.delete(id));
    const granted = grants.ask({ source: packet.from, key: packet.key }, router, shape, link.close.bind(link));
    if ('reason' in granted) {
      link.close();
      answer(packet, packer, shape, refusalFrame(granted));
      return;
    }
    try {
      link.settle(packet, granted);
    } catch (error) {
      granted.close();
      link.close();
      throw error;
    }
    this.links.set(id, link);
    link.receive(packet.size, frames, router);
  }

  /** Returns what seals for this client once its address has echoed the token that was sent to that address alone. */
  private challenge(id: string, packet: LinkPacket, frames: readonly Frame[], shape: Shape): Packer | undefined {
    const place = `${packet.from.host} ${packet.from.port} ${id}`;
    const now = performance.now();
    let challenge = this.challenges.get(place);
    if (!challenge || now - challenge.madeAt > CHALLENGE_LIFE_MS) {
      const packer = this.links.get(id)?.packer ?? new Packer(packet.newSealer());
      challenge = { token: newToken(), packer, madeAt: now, sentAt: -Infinity };
      this.challenges.set(place, challenge);
    }
    const { token, packer } = challenge;
    if (frames.some((frame) => echoes(frame, token))) {
      this.challenges.delete(place);
      return packer;
    }
    if (now - challenge.sentAt >= CHALLENGE_GAP_MS) {
      challenge.sentAt = now;
      answer(packet, packer, shape, encodeFrame(FRAME.challenge, token));
    }
    return undefined;
  }
}
