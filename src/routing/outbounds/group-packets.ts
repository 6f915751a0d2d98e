import { type Deadlines, Wait } from '../../base/deadlines.ts';
import type { Address } from '../../net/address.ts';
import type { DialOptions } from '../../net/dialer.ts';
import type { PacketConn, PacketHandler } from '../../net/packets.ts';
import { type Health, topicOf } from './health.ts';
import type { Roster } from './roster.ts';

/** A flow that has worked is moved only after this many went unanswered, since its last datagram need have no answer. */
const UNANSWERED_TO_MOVE = 3;

/** A flow's time on one member. */
interface Stay {
  readonly health: Health;
  readonly conn: PacketConn;
  /** About the first target. */
  readonly topic: string;
  hasWorked: boolean;
  /** Since the last answer. */
  sent: number;
  isOverdue: boolean;
}

/** One flow of datagrams. It keeps to one member, since a move changes the address that its targets see. */
export class GroupPackets implements PacketConn {
  private readonly roster: Roster;
  private readonly carriers: readonly Health[];
  private readonly patience: Deadlines;
  private readonly options: DialOptions;
  private readonly wait = new Wait(() => this.onSilence());
  /** The members left since the last answer. A flow that is never answered goes through each only once. */
  private left: Health[] = [];
  private stay: Stay | undefined;
  private handler: PacketHandler | undefined;
  private closed = false;

  constructor(roster: Roster, carriers: readonly Health[], patience: Deadlines, options: DialOptions) {
    this.roster = roster;
    this.carriers = carriers;
    this.patience = patience;
    this.options = options;
  }

  attach(handler: PacketHandler): void {
    this.handler = handler;
  }

  send(bytes: Buffer, to: Address): boolean {
    if (this.closed) return false;
    if (this.stay && this.shouldLeave(this.stay)) this.leave(this.stay);
    const stay = this.stay ?? this.open(to);
    if (!stay || stay !== this.stay) return false;
    // A datagram that was refused, as by `block`, awaits no answer and so never moves the flow.
    if (!stay.conn.send(bytes, to)) return false;
    if (stay === this.stay && stay.sent++ === 0) this.patience.push(this.wait);
    return true;
  }

  close(): void {
    this.closed = true;
    if (this.stay) this.leave(this.stay);
  }

  private shouldLeave({ health, hasWorked, sent, isOverdue }: Stay): boolean {
    if (health.isDown) return this.carriers.some((other) => !other.isDown);
    if (!isOverdue || (hasWorked && (sent < UNANSWERED_TO_MOVE || this.roster.isChecked))) return false;
    return this.carriers.some((other) => other !== health && !other.isDown && !this.left.includes(other));
  }

  private leave(stay: Stay): void {
    this.stay = undefined;
    this.patience.remove(this.wait);
    if (!this.left.includes(stay.health)) this.left.push(stay.health);
    stay.conn.close();
  }

  private open(to: Address): Stay | undefined {
    const order = this.roster.order(this.carriers, 'udp', to);
    const untried = order.filter((health) => !this.left.includes(health));
    const health = [...untried, ...order].find(({ isDown }) => !isDown) ?? untried[0];
    const conn = health?.member.dialer.openPackets?.(this.options);
    if (!health || !conn) {
      this.fail(undefined);
      return undefined;
    }
    const stay: Stay = { health, conn, topic: topicOf('udp', to), hasWorked: false, sent: 0, isOverdue: false };
    this.stay = stay;
    conn.attach({
      onPacket: (bytes, from) => {
        this.onAnswer(stay);
        this.handler?.onPacket(bytes, from);
      },
      onClose: (error) => {
        if (stay !== this.stay) return;
        this.suspect(stay);
        this.leave(stay);
        if (this.left.length === this.carriers.length) this.fail(error);
      },
    });
    return stay;
  }

  private onAnswer(stay: Stay): void {
    if (!stay.hasWorked || stay.isOverdue) {
      stay.health.trust(stay.topic);
      this.left = [];
    }
    stay.hasWorked = true;
    stay.sent = 0;
    stay.isOverdue = false;
    this.patience.remove(this.wait);
  }

  private onSilence(): void {
    const { stay } = this;
    if (!stay) return;
    stay.isOverdue = true;
    if (!stay.hasWorked || stay.sent >= UNANSWERED_TO_MOVE) this.suspect(stay);
  }

  private suspect({ health, topic }: Stay): void {
    health.doubt(topic);
    this.roster.checks?.hurry();
  }

  private fail(error: Error | undefined): void {
    this.close();
    this.handler?.onClose(error);
  }
}
