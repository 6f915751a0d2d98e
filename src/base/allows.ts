/** What the user lets a link or another tool's config ask for. */
export interface Allows {
  readonly streamCiphers: boolean;
  /** Bare names of programs on the PATH. */
  readonly plugins: readonly string[];
}

export const NOTHING_ALLOWED: Allows = { streamCiphers: false, plugins: [] };

/** No folder, no space, and nothing that reads as a flag or as "..". */
export const PLUGIN_NAME = /^\w[\w.-]{0,63}$/;
export const PLUGIN_NAME_ADVICE = 'give the bare name of a program on the PATH, such as v2ray-plugin';
