/**
 * An exact table whose entries stay for one to two periods after their last use. It never forgets early to make room:
 * when it is full, or an owner has used up its share, it takes no more until the period ends.
 */
export class RecentTable<Value> {
  private readonly periodMs: number;
  private readonly most: number;
  private readonly mostForAnOwner: number;
  private current = new Map<string, Value>();
  private previous = new Map<string, Value>();
  private readonly added = new Map<string, number>();
  private since = Date.now();

  constructor(periodMs: number, most: number, mostForAnOwner: number) {
    this.periodMs = periodMs;
    this.most = most;
    this.mostForAnOwner = mostForAnOwner;
  }

  get(id: string): Value | undefined {
    this.age();
    let value = this.current.get(id);
    if (value !== undefined) return value;
    value = this.previous.get(id);
    if (value !== undefined) this.current.set(id, value);
    return value;
  }

  /** False when there is no room. */
  add(owner: string, id: string, value: Value): boolean {
    const count = this.added.get(owner) ?? 0;
    if (this.current.size >= this.most || count >= this.mostForAnOwner) return false;
    this.added.set(owner, count + 1);
    this.current.set(id, value);
    return true;
  }

  /** By the wall clock, as timestamps are judged: if it is set back, entries have to stay that much longer. */
  private age(): void {
    const now = Date.now();
    if (now - this.since < this.periodMs) return;
    this.previous = this.current;
    this.current = new Map();
    this.added.clear();
    this.since = now;
  }
}
