import { UsageError } from '../../base/errors.ts';

export function wrapDialer(): never {
  throw new UsageError('plugins are not supported');
}

export const wrapInbound = wrapDialer;
