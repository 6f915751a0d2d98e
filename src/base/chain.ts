// For what every connection joins and leaves. A Set that churns costs far more: its abandoned tables keep their
// entries alive until the next full collection.

/** Can be in one chain at a time. */
export class Link {
  previous: Link | undefined;
  next: Link | undefined;
  chain: Chain<Link> | undefined;
}

/** A doubly linked list, in the order of arrival. */
export class Chain<Item extends Link> {
  size = 0;
  first: Item | undefined;
  private last: Link | undefined;

  /** Takes `item` from whatever chain it is in, and puts it last. */
  push(item: Item): void {
    item.chain?.remove(item);
    item.chain = this;
    item.previous = this.last;
    if (this.last) this.last.next = item;
    else this.first = item;
    this.last = item;
    this.size++;
  }

  /** Does nothing unless `item` is in this chain. */
  remove(item: Item): void {
    if (item.chain !== this) return;
    const { previous, next } = item;
    if (previous) previous.next = next;
    else this.first = next as Item | undefined;
    if (next) next.previous = previous;
    else this.last = previous;
    item.previous = undefined;
    item.next = undefined;
    item.chain = undefined;
    this.size--;
  }

  /** A copy, so that the caller may change the chain while it goes through it. */
  items(): Item[] {
    const items: Item[] = [];
    for (let item: Link | undefined = this.first; item; item = item.next) items.push(item as Item);
    return items;
  }
}
