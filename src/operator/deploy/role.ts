// The contract of a role: one way into a deployed host. A role is one folder of roles/, and knows nothing of the others.
import type { Config } from '../../config/schema.ts';
import type { Instructions } from './gateway/instructions.ts';

export const PLATFORMS = ['android', 'ios', 'windows', 'macos', 'linux'] as const;
export type Platform = (typeof PLATFORMS)[number];

/** Made once and kept, since the links that were handed out depend on them. */
export type Secrets = Readonly<Record<string, string>>;

export interface Opening {
  readonly network: 'tcp' | 'udp';
  readonly port: number;
}

/** Where a role is to be served. */
export interface Placement<S extends Secrets = Secrets> {
  /** The public name or address, for links. */
  readonly host: string;
  readonly port: number;
  /** For its inbound. */
  readonly listen: string;
  readonly secrets: S;
  /** Present if the operator has a certificate that apps trust: the paths of its two files. */
  readonly certificate?: { readonly cert: string; readonly key: string };
  /** The path, as its fragment has to write it, of one of its own `files`. */
  pathOf(file: string): string;
}

export interface Contribution {
  /** Its config fragment holds this, under the role's name. */
  readonly inbound: NonNullable<Config['inbounds']>[string];
  /** By name: what the inbound reads, such as a private key. */
  readonly files?: Readonly<Record<string, string>>;
  readonly openings: readonly Opening[];
  /** The first is the main one. */
  readonly links: readonly string[];
}

/** A client program for the mirror. */
export interface Download {
  readonly name: string;
  readonly url: string;
  readonly sha256: string;
  readonly platforms: readonly Platform[];
}

export interface Role<S extends Secrets = Secrets> {
  /** That of its folder, its key in a profile, its inbound and its page. */
  readonly name: string;
  readonly title: string;
  /** Unless the profile says otherwise. */
  readonly enabled: boolean;
  /** Without one, and if the profile names none, a random port is chosen once. */
  readonly defaultPort?: number;
  readonly instructions: Instructions;
  readonly downloads: readonly Download[];
  makeSecrets(host: string): Promise<S>;
  /** The same placement gives the same contribution. */
  contribute(placement: Placement<S>): Promise<Contribution>;
}

/** An enabled role, as the gateway and the mirror see it. */
export interface DeployedRole extends Pick<Role, 'name' | 'title' | 'instructions' | 'downloads'> {
  readonly port: number;
  readonly links: readonly string[];
}
