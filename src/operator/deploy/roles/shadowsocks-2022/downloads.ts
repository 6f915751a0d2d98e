import type { Download } from '../../role.ts';

export const downloads: readonly Download[] = [];
