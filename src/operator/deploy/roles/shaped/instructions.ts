import { type Instructions, WINNOW_ON_COMPUTERS } from '../../gateway/instructions.ts';

export const instructions: Instructions = {
  title: 'titleShaped',
  about: ['aboutShaped', 'aboutChaff'],
  // Other apps would take the link and connect without its shape.
  clientsFor: () => WINNOW_ON_COMPUTERS,
};
