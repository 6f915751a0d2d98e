/** A link's way to the other site. */
export interface SiteWire {
  /** `packet` is borrowed. False if it was dropped. */
  sendPacket(packet: Buffer): boolean;
}

/** This end of two joined networks, as a link sees it. It sends on the wire that was attached last, and on no other way. */
export interface Site {
  attach(wire: SiteWire): void;
  detach(wire: SiteWire): void;
  /** A borrowed IP packet from the other site, not yet checked. */
  receive(packet: Buffer): void;
  /** The server has a link with us, but no site for our key. */
  onRefused(): void;
}
